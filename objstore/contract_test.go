package objstore_test

import (
	"github.com/varve-storage/varve/internal/s3api"
	"github.com/varve-storage/varve/objstore"
)

var _ s3api.Catalog[*objstore.Bucket] = (*objstore.Catalog)(nil)
