package s3api

import (
	"encoding/xml"
	"strings"

	"github.com/varve-storage/varve/objstore"
)

const (
	headerAttributes = "X-Amz-Object-Attributes"
	headerMaxParts   = "X-Amz-Max-Parts"
	headerPartMarker = "X-Amz-Part-Number-Marker"
)

type attributesDocument struct {
	XMLName xml.Name `xml:"GetObjectAttributesResponse"`
	namespace
	ETag         string `xml:",omitempty"`
	Checksum     *objectChecksumElement
	ObjectParts  *objectPartsElement
	StorageClass string `xml:",omitempty"`
	ObjectSize   *int64
}

type objectChecksumElement struct {
	Checksum     *checksumElement
	ChecksumType string `xml:",omitempty"`
}

func newObjectChecksumElement(c objstore.Checksum, parts int) objectChecksumElement {
	return objectChecksumElement{newChecksumElement(c, parts), checksumType(c)}
}

type objectPartsElement struct {
	PartsCount int
	partsPage
}

func (r *request) getObjectAttributes() error {
	object, err := r.statObject(permRead)
	if err != nil {
		return err
	}
	if err := r.checkReadConditions("", &object.ObjectInfo); err != nil {
		return err
	}
	var document attributesDocument
	for name := range strings.SplitSeq(r.header(headerAttributes), ",") {
		switch strings.TrimSpace(name) {
		case "ETag":
			document.ETag = bareETag(object.ETag)
		case "StorageClass":
			document.StorageClass = storageClass(object.ReducedRedundancy)
		case "ObjectSize":
			document.ObjectSize = &object.Size
		case "Checksum":
			if object.Checksum.Algorithm != "" {
				document.Checksum = new(newObjectChecksumElement(object.Checksum, len(object.Parts)))
			}
		case "ObjectParts":
			if len(object.Parts) > 0 && document.ObjectParts == nil {
				page, err := newPartsPage(object.Parts, r.header(headerPartMarker), r.header(headerMaxParts), false)
				if err != nil {
					return err
				}
				document.ObjectParts = &objectPartsElement{len(object.Parts), page}
			}
		default:
			return r.invalidHeader(headerAttributes, "x-amz-object-attributes must list some of ETag, Checksum, ObjectParts, StorageClass and ObjectSize.")
		}
	}
	r.out.Header().Set("Last-Modified", httpTime(object.Modified))
	return r.reply(document)
}
