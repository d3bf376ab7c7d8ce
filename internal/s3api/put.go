package s3api

import (
	"net/http"

	"github.com/varve-storage/varve/objstore"
)

func (r *request) putObject() error {
	attributes, err := r.askedAttributes()
	if err != nil {
		return err
	}
	body, err := r.objectPayload()
	if err != nil {
		return err
	}
	info, err := r.put(body, attributes, r.writeCondition())
	if err != nil {
		return err
	}
	h, checksum := r.out.Header(), body.keptChecksum()
	setETagHeader(h, info.ETag)
	setNewVersionHeader(h, info.Version)
	setChecksumHeader(h, checksum, 0)
	setHeaderUnlessEmpty(h, headerChecksumType, checksumType(checksum))
	return r.replyEmpty(http.StatusOK, nil)
}

func (r *request) put(body *payload, attributes objstore.Attributes, condition objstore.Condition) (objstore.ObjectInfo, error) {
	release, err := r.reserve(body.Size())
	if err != nil {
		return objstore.ObjectInfo{}, err
	}
	defer release()
	return r.bucket.Put(r.ctx, r.key, body, attributes, r.whileWriter(condition))
}
