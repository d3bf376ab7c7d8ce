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
	release, err := r.checkQuota(body.Size())
	if err != nil {
		return objstore.ObjectInfo{}, err
	}
	defer release()
	return r.bucket.Put(r.ctx, r.key, body, attributes, r.whileWriter(condition))
}

// checkQuota asks whether the bucket's owner may store that many more bytes. They count
// against the quota until release is called.
func (r *request) checkQuota(bytes int64) (release func(), err error) {
	if r.Admit != nil {
		release, err = r.Admit(r.ctx, r.info.Owner, bytes)
	}
	if release == nil {
		release = func() {}
	}
	return release, err
}
