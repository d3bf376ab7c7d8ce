package s3api

import (
	"encoding/xml"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/varve-storage/varve/objstore"
)

const (
	headerTagging    = "X-Amz-Tagging"
	maxObjectTags    = 10
	maxBucketTags    = 50
	maxTagKeyRunes   = 128
	maxTagValueRunes = 256
	maxTagSetBytes   = 24 << 10
)

type tagElement struct{ Key, Value string }

type taggingDocument struct {
	XMLName xml.Name `xml:"Tagging"`
	namespace
	TagSet *tagSetElement
}

type tagSetElement struct{ Tag []tagElement }

func newTaggingDocument(tags []objstore.Pair) taggingDocument {
	set := &tagSetElement{}
	for _, tag := range tags {
		set.Tag = append(set.Tag, tagElement{tag.Name, tag.Value})
	}
	return taggingDocument{TagSet: set}
}

// checkTags gives the tags in the order of their keys.
func checkTags(elements []tagElement, most int) ([]objstore.Pair, error) {
	if len(elements) > most {
		return nil, errInvalidTag.because("There can be at most %d tags.", most)
	}
	var tags []objstore.Pair
	sizeBytes := 0
	for _, e := range elements {
		sizeBytes += len(e.Key) + len(e.Value)
		switch {
		case e.Key == "" || utf8.RuneCountInString(e.Key) > maxTagKeyRunes || utf8.RuneCountInString(e.Value) > maxTagValueRunes:
			return nil, errInvalidTag.because("A tag's key has 1 to %d characters, and its value up to %d.", maxTagKeyRunes, maxTagValueRunes).
				with("TagKey", e.Key).with("TagValue", e.Value)
		case !utf8.ValidString(e.Key) || !utf8.ValidString(e.Value) || strings.ContainsFunc(e.Key+e.Value, isOutsideXML):
			return nil, errInvalidTag.because("A tag must be UTF-8, without control characters.").with("TagKey", e.Key).with("TagValue", e.Value)
		case slices.ContainsFunc(tags, func(tag objstore.Pair) bool { return tag.Name == e.Key }):
			return nil, errInvalidTag.because("Two tags have the same key.").with("TagKey", e.Key)
		case sizeBytes > maxTagSetBytes:
			return nil, errInvalidTag.because("The tags can have %d bytes in all.", maxTagSetBytes)
		}
		tags = append(tags, objstore.Pair{Name: e.Key, Value: e.Value})
	}
	sortPairs(tags)
	return tags, nil
}

// parseTags reads an object's tags in the form of a URL's query.
func parseTags(text string) ([]objstore.Pair, error) {
	if text == "" {
		return nil, nil
	}
	query, garbled := parseQuery(text)
	if len(garbled) > 0 {
		return nil, invalidArgument("x-amz-tagging", text, "x-amz-tagging must be encoded like a URL's query.")
	}
	var elements []tagElement
	for key, values := range query {
		for _, value := range values {
			elements = append(elements, tagElement{key, value})
		}
	}
	return checkTags(elements, maxObjectTags)
}

func formatTags(tags []objstore.Pair) string {
	query := url.Values{}
	for _, tag := range tags {
		query.Set(tag.Name, tag.Value)
	}
	return query.Encode()
}

func (r *request) readTags(most int) ([]objstore.Pair, error) {
	var document taggingDocument
	if err := r.readDocument(maxSettingsBytes, &document); err != nil {
		return nil, err
	} else if document.TagSet == nil {
		return nil, errMalformedXML
	}
	return checkTags(document.TagSet.Tag, most)
}

func (r *request) getObjectTagging() error {
	object, err := r.statObject(permRead)
	if err != nil {
		return err
	}
	return r.reply(newTaggingDocument(object.Tags))
}

func (r *request) putObjectTagging() error {
	tags, err := r.readTags(maxObjectTags)
	if err != nil {
		return err
	}
	return r.replyEmpty(http.StatusOK, r.tagObject(tags))
}

func (r *request) deleteObjectTagging() error {
	return r.replyEmpty(http.StatusNoContent, r.tagObject(nil))
}

// tagObject asks nothing of the object's ACL: who may replace it may tag it.
func (r *request) tagObject(tags []objstore.Pair) error {
	return r.amendObject("", func(object *objstore.Object) error {
		object.Tags = tags
		return r.stillWrites()
	})
}

func (r *request) getBucketTagging() error {
	if len(r.info.Tags) == 0 {
		return errNoSuchTagSet
	}
	return r.reply(newTaggingDocument(r.info.Tags))
}

func (r *request) putBucketTagging() error {
	tags, err := r.readTags(maxBucketTags)
	if err != nil {
		return err
	}
	return r.tagBucket(tags)
}

func (r *request) deleteBucketTagging() error {
	return r.tagBucket(nil)
}

func (r *request) tagBucket(tags []objstore.Pair) error {
	return r.replyEmpty(http.StatusNoContent, r.bucket.Configure(r.ctx, func(info *objstore.BucketInfo) error {
		info.Tags = tags
		return nil
	}))
}
