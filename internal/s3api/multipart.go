package s3api

import (
	"encoding/xml"
	"net/http"

	"github.com/varve-storage/varve/internal/objectid"
	"github.com/varve-storage/varve/objstore"
)

const maxPartNumber = 10000

func (r *request) createUpload() error {
	attributes, err := r.askedAttributes()
	if err != nil {
		return err
	}
	checksum, err := r.askedUploadChecksum()
	if err != nil {
		return err
	}
	id, err := r.bucket.CreateUpload(r.ctx, objstore.Upload{Key: r.key, Attributes: attributes, Checksum: checksum})
	if err != nil {
		return err
	}
	setHeaderUnlessEmpty(r.out.Header(), headerAlgorithm, checksum.Algorithm)
	setHeaderUnlessEmpty(r.out.Header(), headerChecksumType, checksumType(checksum))
	return r.reply(struct {
		XMLName xml.Name `xml:"InitiateMultipartUploadResult"`
		namespace
		Bucket   string
		Key      keyText
		UploadID string `xml:"UploadId"`
	}{Bucket: r.bucketName, Key: keyText(r.key), UploadID: objectid.Format(id)})
}

func (r *request) askedUploadChecksum() (objstore.Checksum, error) {
	a, err := r.askedAlgorithm(headerAlgorithm)
	switch kind := r.header(headerChecksumType); {
	case err != nil || a == nil && kind == "":
		return objstore.Checksum{}, err
	case a == nil:
		return objstore.Checksum{}, errInvalidRequest.because("x-amz-checksum-type needs x-amz-checksum-algorithm.")
	case a.composable && (kind == "" || kind == typeComposite):
		return objstore.Checksum{Algorithm: a.name, Composite: true}, nil
	case a.polynomial != 0 && (kind == "" || kind == typeFullObject):
		return objstore.Checksum{Algorithm: a.name}, nil
	default:
		return objstore.Checksum{}, errInvalidRequest.because("%s cannot have the checksum type %.64q.", a.name, kind)
	}
}

func (r *request) askedUploadID() (objstore.UploadID, error) {
	id, ok := objectid.Parse[objstore.UploadID](r.query.Get("uploadId"))
	if !ok {
		return 0, errNoSuchUpload
	}
	return id, nil
}

// mayContinue keeps one writer from changing what another is uploading. What
// was begun anonymously is open to every writer.
func (r *request) mayContinue(initiator string) bool {
	return initiator == "" || r.actsFor(initiator) || r.actsFor(r.info.Owner)
}

func (r *request) findUpload() (objstore.Upload, error) {
	id, err := r.askedUploadID()
	if err != nil {
		return objstore.Upload{}, err
	}
	upload, err := r.bucket.Upload(r.ctx, r.key, id)
	if err == nil && !r.mayContinue(upload.Owner) {
		err = errAccessDenied
	}
	return upload, err
}

func (r *request) askedPartNumber() (int, error) {
	number, ok := parseCount(r.query.Get("partNumber"))
	if !ok || number < 1 || number > maxPartNumber {
		return 0, r.invalidParameter("partNumber", "partNumber must be from 1 to %d.", maxPartNumber)
	}
	return int(number), nil
}

func (r *request) uploadPart() error {
	number, err := r.askedPartNumber()
	if err != nil {
		return err
	}
	upload, err := r.findUpload()
	if err != nil {
		return err
	}
	body, err := r.objectPayload()
	if err != nil {
		return err
	}
	part, err := r.putPart(upload, number, body)
	if err != nil {
		return err
	}
	setETagHeader(r.out.Header(), part.ETag)
	setChecksumHeader(r.out.Header(), part.Checksum, 0)
	return r.replyEmpty(http.StatusOK, nil)
}

// putPart gives every part the upload's checksum, whether one was sent or not.
func (r *request) putPart(upload objstore.Upload, number int, body *payload) (objstore.Part, error) {
	if err := body.keep(algorithmNamed(upload.Checksum.Algorithm)); err != nil {
		return objstore.Part{}, err
	}
	release, err := r.checkQuota(body.Size())
	if err != nil {
		return objstore.Part{}, err
	}
	defer release()
	return r.bucket.PutPart(r.ctx, r.key, upload.ID, number, body)
}

func (r *request) abortUpload() error {
	upload, err := r.findUpload()
	if err != nil {
		return err
	}
	return r.replyEmpty(http.StatusNoContent, r.bucket.AbortUpload(r.ctx, r.key, upload.ID))
}

type uploadElement struct {
	Key               keyText
	UploadID          string `xml:"UploadId"`
	Initiator, Owner  *ownerElement
	StorageClass      string
	Initiated         string `xml:",omitempty"`
	ChecksumAlgorithm string `xml:",omitempty"`
	ChecksumType      string `xml:",omitempty"`
}

func newUploadElement(upload objstore.Upload) uploadElement {
	owner := newOwnerElement(upload.Owner)
	return uploadElement{
		Key: keyText(upload.Key), UploadID: objectid.Format(upload.ID), Initiator: owner, Owner: owner,
		StorageClass:      storageClass(upload.ReducedRedundancy),
		ChecksumAlgorithm: upload.Checksum.Algorithm, ChecksumType: checksumType(upload.Checksum),
	}
}

type partElement struct {
	PartNumber   int
	LastModified string `xml:",omitempty"`
	ETag         string `xml:",omitempty"`
	Size         int64
	Checksum     *checksumElement
}

type partsPage struct {
	PartNumberMarker     int
	NextPartNumberMarker int
	MaxParts             int
	IsTruncated          bool
	Part                 []partElement
}

// newPartsPage gives ETags and times only for the parts of an open upload.
func newPartsPage(parts []objstore.Part, marker, limit string, open bool) (page partsPage, err error) {
	if page.PartNumberMarker, err = boundedCount("part-number-marker", marker, 0, maxPartNumber); err != nil {
		return page, err
	}
	if page.MaxParts, err = boundedCount("max-parts", limit, maxPageItems, maxPageItems); err != nil {
		return page, err
	}
	for _, part := range parts {
		if part.Number <= page.PartNumberMarker {
			continue
		} else if len(page.Part) == page.MaxParts {
			page.IsTruncated = page.MaxParts > 0
			break
		}
		element := partElement{PartNumber: part.Number, Size: part.Size, Checksum: newChecksumElement(part.Checksum, 0)}
		if open {
			element.LastModified, element.ETag = timestamp(part.Modified), quotedETag(part.ETag)
		}
		page.Part, page.NextPartNumberMarker = append(page.Part, element), part.Number
	}
	return page, nil
}

func (r *request) listParts() error {
	if r.query.Has("part") {
		return errNotImplemented.because("Varve does not implement reading a part of an unfinished upload.")
	}
	upload, err := r.findUpload()
	if err != nil {
		return err
	}
	parts, err := r.bucket.Parts(r.ctx, r.key, upload.ID)
	if err != nil {
		return err
	}
	page, err := newPartsPage(parts, r.query.Get("part-number-marker"), r.query.Get("max-parts"), true)
	if err != nil {
		return err
	}
	return r.reply(struct {
		XMLName xml.Name `xml:"ListPartsResult"`
		namespace
		Bucket string
		uploadElement
		partsPage
	}{Bucket: r.bucketName, uploadElement: newUploadElement(upload), partsPage: page})
}
