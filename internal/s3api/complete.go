package s3api

import (
	"cmp"
	"crypto/md5"
	"encoding/xml"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/varve-storage/varve/objstore"
)

const (
	headerObjectSize = "X-Amz-Mp-Object-Size"
	minPartBytes     = 5 << 20
)

type listedPart struct {
	PartNumber int
	ETag       string
	Others     []checksumElement `xml:",any"`
}

type completedDocument struct {
	XMLName xml.Name `xml:"CompleteMultipartUploadResult"`
	namespace
	Location, Bucket string
	Key              keyText
	ETag             string
	objectChecksumElement
}

func (r *request) completeUpload() error {
	id, err := r.askedUploadID()
	if err != nil {
		return err
	}
	listed, err := r.readListedParts()
	if err != nil {
		return err
	}
	return r.replySlowly(func(h http.Header) (any, error) {
		info, checksum, err := r.complete(listed)
		if errors.Is(err, objstore.ErrNoSuchUpload) {
			info, checksum, err = r.completedBefore(id, listed)
		}
		if err != nil {
			return nil, err
		}
		setNewVersionHeader(h, info.Version)
		return completedDocument{
			Location: r.location(), Bucket: r.bucketName, Key: keyText(r.key),
			ETag: quotedETag(info.ETag), objectChecksumElement: newObjectChecksumElement(checksum, len(listed)),
		}, nil
	})
}

func (r *request) readListedParts() ([]listedPart, error) {
	// The x-amz-checksum- headers describe the object here, not the body.
	p, err := r.payload()
	if err != nil {
		return nil, err
	}
	body, err := readAll(p, maxListBytes)
	if err != nil {
		return nil, err
	}
	var document struct {
		XMLName xml.Name `xml:"CompleteMultipartUpload"`
		Part    []listedPart
	}
	if err := decode(body, &document); err != nil {
		return nil, err
	} else if len(document.Part) == 0 || len(document.Part) > maxPartNumber {
		return nil, errMalformedXML.because("List 1 to %d parts.", maxPartNumber)
	}
	return document.Part, nil
}

func (r *request) complete(listed []listedPart) (info objstore.ObjectInfo, checksum objstore.Checksum, err error) {
	upload, err := r.findUpload()
	if err != nil {
		return info, checksum, err
	}
	stored, err := r.bucket.Parts(r.ctx, r.key, upload.ID)
	if err != nil {
		return info, checksum, err
	}
	parts, err := chooseParts(listed, stored)
	if err != nil {
		return info, checksum, err
	}
	var size int64
	etags := md5.New()
	for i, part := range parts {
		if part.Size < minPartBytes && i < len(parts)-1 {
			return info, checksum, errEntityTooSmall.with("ProposedSize", part.Size).with("PartNumber", part.Number).with("ETag", bareETag(part.ETag))
		}
		size += part.Size
		etags.Write(part.ETag.MD5[:])
	}
	if r.hasHeader(headerObjectSize) && r.header(headerObjectSize) != strconv.FormatInt(size, 10) {
		return info, checksum, errInvalidRequest.because("The parts have %d bytes, which is not x-amz-mp-object-size.", size)
	}
	if checksum, err = r.checksumOfParts(upload.Checksum, parts); err != nil {
		return info, checksum, err
	}
	info, err = r.bucket.CompleteUpload(r.ctx, r.key, upload.ID, objstore.Completion{
		Parts:     parts,
		ETag:      objstore.ETag{MD5: [md5.Size]byte(etags.Sum(nil)), Parts: uint16(len(parts))},
		Checksum:  checksum,
		Condition: r.whileWriter(r.writeCondition()),
	})
	return info, checksum, err
}

// completedBefore lets a client that lost the reply ask again, for as long as
// the object that it made is the key's latest.
func (r *request) completedBefore(id objstore.UploadID, listed []listedPart) (objstore.ObjectInfo, objstore.Checksum, error) {
	object, err := r.bucket.Stat(r.ctx, r.key, objstore.Latest)
	if err != nil && !errors.Is(err, objstore.ErrNoSuchKey) {
		return objstore.ObjectInfo{}, objstore.Checksum{}, err
	}
	if err == nil && object.Upload == id && r.mayContinue(object.Owner) && len(listed) == len(object.Parts) {
		if _, err := chooseParts(listed, object.Parts); err == nil {
			return object.ObjectInfo, object.Checksum, nil
		}
	}
	return objstore.ObjectInfo{}, objstore.Checksum{}, errNoSuchUpload
}

func chooseParts(listed []listedPart, stored []objstore.Part) ([]objstore.Part, error) {
	for i := 1; i < len(listed); i++ {
		if listed[i].PartNumber <= listed[i-1].PartNumber {
			return nil, errInvalidPartOrder
		}
	}
	chosen := make([]objstore.Part, 0, len(listed))
	for _, l := range listed {
		i, found := slices.BinarySearchFunc(stored, l.PartNumber, func(p objstore.Part, number int) int { return cmp.Compare(p.Number, number) })
		if !found || !l.describes(stored[i]) {
			return nil, errInvalidPart.because("Part %d was not uploaded, or has another ETag or checksum.", l.PartNumber).
				with("PartNumber", l.PartNumber).with("ETag", strings.Trim(l.ETag, `"`))
		}
		chosen = append(chosen, stored[i])
	}
	return chosen, nil
}

func (l listedPart) describes(part objstore.Part) bool {
	for _, element := range l.Others {
		algorithm, isChecksum := strings.CutPrefix(element.XMLName.Local, "Checksum")
		if isChecksum && element.Value != "" && (algorithm != part.Checksum.Algorithm || element.Value != formatChecksum(part.Checksum, 0)) {
			return false
		}
	}
	return strings.Trim(l.ETag, "\" \t\r\n") == bareETag(part.ETag)
}

// checksumOfParts gives the object's checksum, of the kind that the upload was
// begun with, and holds it against the one in the request.
func (r *request) checksumOfParts(kind objstore.Checksum, parts []objstore.Part) (objstore.Checksum, error) {
	sent, value, err := sentChecksum(r.headers)
	if err != nil {
		return kind, err
	}
	if kind.Algorithm == "" {
		if sent == nil {
			return kind, nil
		}
		// The parts may all have come with this checksum, though none was asked for.
		kind = objstore.Checksum{Algorithm: sent.name, Composite: sent.polynomial == 0 || strings.Contains(value, "-")}
	}
	a := algorithmNamed(kind.Algorithm)
	if a == nil || sent != nil && sent != a || slices.ContainsFunc(parts, func(p objstore.Part) bool { return p.Checksum.Algorithm != a.name }) {
		return kind, errInvalidRequest.because("The parts were not uploaded with the checksum that was sent.")
	}
	if asked := r.header(headerChecksumType); asked != "" && asked != checksumType(kind) {
		return kind, errBadDigest.because("The upload's checksum type is %s.", checksumType(kind))
	}
	checksum := a.combine(parts, kind.Composite)
	whole := formatChecksum(checksum, len(parts))
	if bare, _, _ := strings.Cut(whole, "-"); sent != nil && value != whole && value != bare {
		return kind, errBadDigest.because("The parts do not make up the %s that was sent.", a.name)
	}
	return checksum, nil
}
