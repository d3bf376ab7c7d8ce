package s3api

import (
	"context"
	"encoding/xml"
	"strings"
	"unicode/utf8"

	"github.com/varve-storage/varve/internal/objectid"
	"github.com/varve-storage/varve/objstore"
)

const maxPageItems = 1000

// listing is what the four kinds of listing have in common, as they reply it.
type listing struct {
	namespace
	Prefix         keyText
	Delimiter      keyText `xml:",omitempty"`
	EncodingType   string  `xml:",omitempty"`
	IsTruncated    bool
	CommonPrefixes []prefixElement

	query objstore.Query
	// lastPrefix is the page's last common prefix, if it has any.
	lastPrefix string
}

type prefixElement struct{ Prefix keyText }

func (r *request) newListing(limitName, after string) (listing, error) {
	l := listing{
		EncodingType: r.query.Get("encoding-type"),
		query:        objstore.Query{Prefix: r.query.Get("prefix"), Delimiter: r.query.Get("delimiter"), After: after},
	}
	if l.EncodingType != "" && l.EncodingType != "url" {
		return l, r.invalidParameter("encoding-type", "encoding-type can only be url.")
	} else if !utf8.ValidString(l.query.Delimiter) {
		return l, r.invalidParameter("delimiter", "The delimiter must be UTF-8.")
	}
	l.Prefix, l.Delimiter = l.encode(l.query.Prefix), l.encode(l.query.Delimiter)
	var err error
	l.query.Limit, err = boundedCount(limitName, r.query.Get(limitName), maxPageItems, maxPageItems)
	return l, err
}

func (l *listing) encode(key string) keyText {
	if l.EncodingType != "" {
		key = escapePath(key)
	}
	return keyText(key)
}

// fetchPage fills in l, and returns the page's items.
func fetchPage[T any](ctx context.Context, l *listing, list func(context.Context, objstore.Query) (objstore.Page[T], error)) ([]T, error) {
	if l.query.Limit == 0 {
		return nil, nil
	}
	page, err := list(ctx, l.query)
	l.IsTruncated = page.Truncated
	for _, prefix := range page.Prefixes {
		l.CommonPrefixes = append(l.CommonPrefixes, prefixElement{l.encode(prefix)})
		l.lastPrefix = prefix
	}
	return page.Items, err
}

// next says where the following page starts, given this one's last item.
func (l *listing) next(lastKey, lastID string) (key, id string) {
	switch {
	case !l.IsTruncated:
		return "", ""
	case l.lastPrefix > lastKey:
		return l.lastPrefix, ""
	}
	return lastKey, lastID
}

type objectElement struct {
	XMLName      xml.Name
	Key          keyText
	VersionID    string `xml:"VersionId,omitempty"`
	IsLatest     *bool
	LastModified string
	ETag         string `xml:",omitempty"`
	Size         *int64
	StorageClass string `xml:",omitempty"`
	Owner        *ownerElement
}

func (l *listing) newObjectElement(name string, info *objstore.ObjectInfo, withOwner bool) objectElement {
	e := objectElement{XMLName: xml.Name{Local: name}, Key: l.encode(info.Key), LastModified: timestamp(info.Modified)}
	if withOwner {
		e.Owner = newOwnerElement(info.Owner)
	}
	if info.DeleteMarker {
		e.XMLName.Local = "DeleteMarker"
	} else {
		e.ETag, e.Size, e.StorageClass = quotedETag(info.ETag), &info.Size, storageClass(info.ReducedRedundancy)
	}
	return e
}

// objectsDocument is what both versions of ListObjects reply.
type objectsDocument struct {
	XMLName xml.Name `xml:"ListBucketResult"`
	Name    string
	MaxKeys int
	listing

	Marker     *keyText
	NextMarker keyText `xml:",omitempty"`

	KeyCount              *int
	StartAfter            keyText `xml:",omitempty"`
	ContinuationToken     *string
	NextContinuationToken string `xml:",omitempty"`

	Contents []objectElement
}

func (r *request) pageOfObjects(after string, withOwner bool) (document objectsDocument, next string, err error) {
	l, err := r.newListing("max-keys", after)
	if err != nil {
		return document, "", err
	}
	items, err := fetchPage(r.ctx, &l, r.bucket.List)
	document = objectsDocument{Name: r.bucketName, MaxKeys: l.query.Limit, listing: l, Contents: make([]objectElement, len(items))}
	for i := range items {
		document.Contents[i] = l.newObjectElement("Contents", &items[i], withOwner)
		next = items[i].Key
	}
	next, _ = l.next(next, "")
	return document, next, err
}

func (r *request) listObjects() error {
	// To ignore these would give a client the first page for ever.
	for _, name := range []string{"continuation-token", "start-after"} {
		if r.query.Get(name) != "" {
			return r.invalidParameter(name, "%s needs list-type=2.", name)
		}
	}
	marker := r.query.Get("marker")
	document, next, err := r.pageOfObjects(marker, true)
	if err != nil {
		return err
	}
	document.Marker, document.NextMarker = new(document.encode(marker)), document.encode(next)
	return r.reply(document)
}

func (r *request) listObjectsV2() error {
	if r.query.Get("list-type") != "2" {
		return r.invalidParameter("list-type", "list-type can only be 2.")
	}
	after, token := r.query.Get("start-after"), r.query.Get("continuation-token")
	if token != "" {
		var ok bool
		if after, ok = parseKeyToken(token); !ok {
			return r.invalidParameter("continuation-token", "That is not a continuation token.")
		}
	}
	document, next, err := r.pageOfObjects(after, strings.EqualFold(r.query.Get("fetch-owner"), "true"))
	if err != nil {
		return err
	}
	document.KeyCount = new(len(document.Contents) + len(document.CommonPrefixes))
	document.StartAfter = document.encode(r.query.Get("start-after"))
	document.NextContinuationToken = formatKeyToken(next)
	if r.query.Has("continuation-token") {
		document.ContinuationToken = &token
	}
	return r.reply(document)
}

type versionsDocument struct {
	XMLName xml.Name `xml:"ListVersionsResult"`
	Name    string
	MaxKeys int
	listing
	KeyMarker     keyText
	VersionMarker string  `xml:"VersionIdMarker"`
	NextKeyMarker keyText `xml:",omitempty"`
	NextVersion   string  `xml:"NextVersionIdMarker,omitempty"`
	Items         []objectElement
}

func (r *request) listVersions() error {
	l, err := r.newListing("max-keys", r.query.Get("key-marker"))
	if err != nil {
		return err
	}
	marker := r.query.Get("version-id-marker")
	if marker != "" {
		version, err := parseVersion("version-id-marker", marker)
		if err != nil {
			return err
		} else if l.query.After == "" {
			return r.invalidParameter("version-id-marker", "version-id-marker needs a key-marker.")
		}
		l.query.AfterID = uint64(version)
	}
	items, err := fetchPage(r.ctx, &l, r.bucket.ListVersions)
	if err != nil {
		return err
	}
	document := versionsDocument{Name: r.bucketName, MaxKeys: l.query.Limit, listing: l, KeyMarker: l.encode(l.query.After), VersionMarker: marker}
	var key, id string
	for i := range items {
		key, id = items[i].Key, formatVersion(items[i].Version)
		element := l.newObjectElement("Version", &items[i], true)
		element.VersionID, element.IsLatest = id, &items[i].IsLatest
		document.Items = append(document.Items, element)
	}
	key, id = l.next(key, id)
	document.NextKeyMarker, document.NextVersion = l.encode(key), id
	return r.reply(document)
}

type uploadsDocument struct {
	XMLName    xml.Name `xml:"ListMultipartUploadsResult"`
	Bucket     string
	MaxUploads int
	listing
	KeyMarker     keyText
	UploadMarker  string `xml:"UploadIdMarker"`
	NextKeyMarker keyText
	NextUpload    string `xml:"NextUploadIdMarker"`
	Upload        []uploadElement
}

func (r *request) listUploads() error {
	l, err := r.newListing("max-uploads", r.query.Get("key-marker"))
	if err != nil {
		return err
	}
	marker := r.query.Get("upload-id-marker")
	if marker != "" && l.query.After != "" {
		id, ok := objectid.Parse[objstore.UploadID](marker)
		if !ok {
			return r.invalidParameter("upload-id-marker", "upload-id-marker is not an upload's ID.")
		}
		l.query.AfterID = uint64(id)
	}
	uploads, err := fetchPage(r.ctx, &l, r.bucket.ListUploads)
	if err != nil {
		return err
	}
	document := uploadsDocument{Bucket: r.bucketName, MaxUploads: l.query.Limit, listing: l, KeyMarker: l.encode(l.query.After), UploadMarker: marker}
	var key, id string
	for _, upload := range uploads {
		element := newUploadElement(upload)
		key, id = upload.Key, element.UploadID
		element.Key, element.Initiated = l.encode(key), timestamp(upload.Initiated)
		document.Upload = append(document.Upload, element)
	}
	key, id = l.next(key, id)
	document.NextKeyMarker, document.NextUpload = l.encode(key), id
	return r.reply(document)
}
