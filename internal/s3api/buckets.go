package s3api

import (
	"encoding/xml"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/varve-storage/varve/objstore"
)

const (
	maxReplicas       = 16
	maxBucketsPerPage = 10000
)

func (r *request) createBucket() error {
	if r.isAnonymous() {
		return errAccessDenied
	} else if !isBucketName(r.bucketName) {
		return errInvalidBucketName
	}
	info, err := r.askedBucket()
	if err != nil {
		return err
	}
	r.out.Header().Set("Location", "/"+r.bucketName)
	if r.bucket == nil {
		if err := r.catalog.CreateBucket(r.ctx, info); !errors.Is(err, objstore.ErrBucketExists) {
			return r.replyEmpty(http.StatusOK, err)
		}
		if r.bucket, err = r.findBucket(r.bucketName); errors.Is(err, objstore.ErrNoSuchBucket) {
			return errUnavailable // another request is still making or removing it
		} else if err != nil {
			return err
		}
	}
	// Tools create a bucket before each use, and S3's first region lets them.
	// That is harmless only if neither bucket has anything special about it.
	switch existing := r.bucket.Info(); {
	case existing.Owner != info.Owner:
		return errBucketAlreadyExists
	case r.hasHeader(headerReplicas) || r.hasHeader(headerContentAddressed) ||
		existing.ContentAddressed || len(existing.ACL)+len(info.ACL)+len(info.Tags) > 0:
		return errBucketAlreadyOwned
	}
	return r.replyEmpty(http.StatusOK, nil)
}

func (r *request) askedBucket() (objstore.BucketInfo, error) {
	info := objstore.BucketInfo{Name: r.bucketName, Owner: r.user.ID}
	if r.hasHeader(headerReplicas) {
		n, ok := parseCount(r.header(headerReplicas))
		if !ok || n > maxReplicas {
			return info, r.invalidHeader(headerReplicas, "x-varve-replicas must be from 1 to %d, or 0 for the store's default.", maxReplicas)
		}
		info.Replicas = int(n)
	}
	var err error
	if r.hasHeader(headerContentAddressed) {
		if info.ContentAddressed, err = strconv.ParseBool(r.header(headerContentAddressed)); err != nil {
			return info, r.invalidHeader(headerContentAddressed, "x-varve-content-addressed must be true or false.")
		}
	}
	acl, err := r.aclFromHeaders()
	if err != nil {
		return info, err
	}
	info.ACL = acl.of(info.Owner)

	body, err := r.readBody(maxSettingsBytes)
	if err != nil || len(body) == 0 {
		return info, err
	}
	// LocationConstraint is not read: there is one place, by whatever name.
	var document struct {
		XMLName          xml.Name `xml:"CreateBucketConfiguration"`
		Location, Bucket *struct{}
		Tags             []tagElement `xml:"Tags>Tag"`
	}
	if err := decode(body, &document); err != nil {
		return info, err
	} else if document.Location != nil || document.Bucket != nil {
		return info, errNotImplemented.because("Varve does not implement directory buckets.")
	}
	info.Tags, err = checkTags(document.Tags, maxBucketTags)
	return info, err
}

func (r *request) headBucket() error {
	h := r.out.Header()
	h.Set("X-Amz-Bucket-Region", region)
	h.Set(headerReplicas, strconv.Itoa(r.info.Replicas))
	h.Set(headerContentAddressed, strconv.FormatBool(r.info.ContentAddressed))
	return r.replyEmpty(http.StatusOK, nil)
}

// getLocation demands no permission: clients ask before they read an object
// that was shared with them, and the answer is the same for every bucket.
func (r *request) getLocation() error {
	return r.reply(struct {
		XMLName xml.Name `xml:"LocationConstraint"` // empty means us-east-1
		namespace
	}{})
}

func (r *request) deleteBucket() error {
	return r.replyEmpty(http.StatusNoContent, r.bucket.Remove(r.ctx))
}

type bucketElement struct {
	Name, CreationDate, BucketRegion string
}

type bucketsDocument struct {
	XMLName xml.Name `xml:"ListAllMyBucketsResult"`
	namespace
	Owner   *ownerElement
	Buckets struct {
		Bucket []bucketElement
	}
	ContinuationToken string `xml:",omitempty"`
	Prefix            string `xml:",omitempty"`
}

func (r *request) listBuckets() error {
	if r.isAnonymous() {
		return errAccessDenied
	}
	limit, err := boundedCount("max-buckets", r.query.Get("max-buckets"), maxBucketsPerPage, maxBucketsPerPage)
	if err != nil || limit == 0 {
		return r.invalidParameter("max-buckets", "max-buckets must be a whole number above 0.")
	}
	all, err := r.catalog.List(r.ctx)
	if err != nil {
		return err
	}
	if asked := r.query.Get("bucket-region"); asked != "" && asked != region {
		all = nil
	}
	document := bucketsDocument{Owner: newOwnerElement(r.user.ID), Prefix: r.query.Get("prefix")}
	page, after := &document.Buckets.Bucket, strings.TrimPrefix(r.query.Get("continuation-token"), tokenPrefix)
	for _, info := range all {
		if !r.actsFor(info.Owner) || !strings.HasPrefix(info.Name, document.Prefix) || info.Name <= after {
			continue
		}
		if len(*page) == limit {
			document.ContinuationToken = tokenPrefix + (*page)[limit-1].Name
			break
		}
		*page = append(*page, bucketElement{info.Name, timestamp(info.Created), region})
	}
	return r.reply(document)
}
