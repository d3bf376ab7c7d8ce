package admin

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"net/http"
	"strconv"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/objstore"
	"github.com/varve-storage/varve/volume"
)

const maxPageObjects = 1000

// objectPage is a part of a bucket's listing, for callers that do not speak S3.
type objectPage struct {
	Objects []client.Object `json:"objects"`
	// Prefixes stand for the keys that have the delimiter after the prefix.
	Prefixes []string `json:"prefixes"`
	// NextAfter, unless empty, is the next page's "after".
	NextAfter string `json:"next_after,omitempty"`
}

func (a *api) listObjects(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	limit, err := strconv.Atoi(cmp.Or(query.Get("limit"), strconv.Itoa(maxPageObjects)))
	if err != nil || limit < 1 || limit > maxPageObjects {
		return fmt.Errorf("%w limit: use 1 to %d", volume.ErrInvalid, maxPageObjects)
	}
	bucket, err := a.takeBucket(r)
	if err != nil {
		return err
	}
	defer bucket.Release()
	found, err := bucket.List(r.Context(), objstore.Query{Prefix: query.Get("prefix"), Delimiter: query.Get("delimiter"), After: query.Get("after"), Limit: limit})
	if err != nil {
		return err
	}
	page, last := objectPage{Objects: []client.Object{}, Prefixes: append([]string{}, found.Prefixes...)}, ""
	for _, e := range found.Items {
		etag := hex.EncodeToString(e.ETag.MD5[:])
		if e.ETag.Parts > 0 {
			etag += "-" + strconv.Itoa(int(e.ETag.Parts))
		}
		page.Objects, last = append(page.Objects, client.Object{Key: e.Key, SizeBytes: e.Size, ETag: etag, Modified: e.Modified}), e.Key
	}
	for _, prefix := range found.Prefixes {
		last = max(last, prefix)
	}
	if found.Truncated {
		page.NextAfter = last
	}
	reply(w, http.StatusOK, page)
	return nil
}
