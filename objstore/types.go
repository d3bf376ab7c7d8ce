package objstore

import (
	"errors"
	"io"
	"math"
	"time"
)

// Errors that callers tell apart with errors.Is. An argument that is out of its limits
// gives fs.ErrInvalid.
var (
	ErrNoSuchBucket   = errors.New("no such bucket")
	ErrBucketExists   = errors.New("the bucket already exists")
	ErrBucketNotEmpty = errors.New("the bucket is not empty")
	ErrBucketOpens    = errors.New("the bucket opens: empty and delete it in the usual way")
	ErrNoSuchKey      = errors.New("no such key")
	ErrNoSuchVersion  = errors.New("no such version")
	ErrNoSuchUpload   = errors.New("no such upload")
	ErrInvalidPart    = errors.New("a part is missing or has been replaced")
	// ErrContentAddress refuses a write to a content-addressed bucket.
	ErrContentAddress = errors.New("the key is not the lower-case hex SHA-256 of the content")
	// ErrNoSpace means that the store is full.
	ErrNoSpace = errors.New("no space left in the store")
	// ErrUnavailable means that the same call may succeed shortly: the server
	// is closing or overloaded, or the bucket is changing owners.
	ErrUnavailable = errors.New("the bucket is unavailable for now")
)

// ElsewhereError says that another server owns the bucket.
type ElsewhereError struct {
	Address string // HOST:PORT of the owner's S3 listener
}

func (e *ElsewhereError) Error() string { return "the bucket is served by " + e.Address }

// Versioning says what a bucket does with replaced and deleted objects.
type Versioning uint8

// A bucket starts Unversioned, and never returns to that state.
const (
	Unversioned Versioning = iota
	VersioningEnabled
	VersioningSuspended
)

// BucketInfo describes a bucket. Only Versioning, ACL and Tags can change.
type BucketInfo struct {
	Name             string // S3 clients can reach only the names that S3 allows
	Owner            string // a user's name
	Created          time.Time
	Replicas         int // up to 16; 0 is the store's default
	ContentAddressed bool

	Versioning Versioning
	ACL        []Grant
	Tags       []Pair
}

// Grant is an item of an access control list. It is stored, not interpreted.
type Grant struct {
	Grantee    string // a user's name or, if Group, a group's
	Group      bool
	Permission string
}

// Pair is a header or a tag. Both strings may hold any bytes.
type Pair struct{ Name, Value string }

// VersionID names one version of a key. Apart from the two constants, a later
// version of a key has a greater ID, and a bucket never uses an ID twice.
type VersionID uint64

const (
	// Latest asks for the newest version. It is never the ID of a stored one.
	Latest VersionID = 0
	// NullVersion is the ID of what is written while versioning is not
	// enabled. A key has at most one, ordered among the others by its age.
	NullVersion VersionID = math.MaxUint64
)

// UploadID names a multipart upload. It is never 0, a later upload has a
// greater ID, and a bucket never uses an ID twice.
type UploadID uint64

// ETag identifies content. It is stored as the Body or the Completion gives it.
type ETag struct {
	MD5   [16]byte
	Parts uint16 // 0 unless the object came from a multipart upload
}

// Checksum is a digest that a client asked to keep. It is stored, not
// interpreted. The zero value means none.
type Checksum struct {
	Algorithm string
	Composite bool   // a digest of the parts' digests, not of the content
	Sum       []byte // at most 32 bytes; empty in an Upload
}

// ObjectInfo is the compact part of a version: all that a listing needs.
type ObjectInfo struct {
	Key               string // 1 to 1024 bytes, ordered bytewise
	Version           VersionID
	Size              int64
	ETag              ETag
	Modified          time.Time // set at the commit; kept to a millisecond or better
	Owner             string    // a user's name; may be empty
	ReducedRedundancy bool
	DeleteMarker      bool // then only Key, Version, Modified, Owner and IsLatest are set
	IsLatest          bool
}

// Metadata is what a writer says about an object. The lists keep their order. There is
// always room for 32 KiB of strings in each, and a write with too much is refused.
type Metadata struct {
	Headers []Pair // content headers and user metadata
	Tags    []Pair
	ACL     []Grant
}

// Object is all that is known of a version. What is not in ObjectInfo may be read
// from the store on demand.
type Object struct {
	ObjectInfo
	Metadata
	Checksum Checksum
	Upload   UploadID // the upload that made the object, or 0
	Parts    []Part   // that upload's chosen parts, in order; Modified may be zero
}

// Content is the data of one version. It stays readable and unchanged until
// Close, whatever happens to the key meanwhile.
type Content interface {
	// Section streams length bytes from offset, which lie inside the object,
	// in bounded memory. Damage is an error from Read, never wrong bytes.
	// The reader may also be an io.WriterTo. It is called once at most, so that the
	// space of a removed version need be kept only for what is still to be read.
	Section(offset, length int64) io.Reader
	Close() error
}

// Condition decides whether a write goes ahead. It sees the version that the
// write is aimed at, which may be a delete marker, or nil if there is none.
// Its last call is atomic with the commit: it sees every write ordered before
// this one, synced yet or not. It is quick, has no side effects, and may be
// called earlier too. Its error abandons the write, and is returned, wrapped
// or not. A nil Condition allows everything.
type Condition func(current *ObjectInfo) error

// Attributes are what a new object is given, besides its content.
type Attributes struct {
	Owner             string
	ReducedRedundancy bool // keep the data with fewer replicas than the bucket's
	Metadata
}

// Deletion is one item of a batch of deletes.
type Deletion struct {
	Key       string
	Version   VersionID
	Owner     string // of the delete marker, if one is made
	Condition Condition
}

// Deleted is the outcome of a Deletion.
type Deleted struct {
	Err          error     // from the Condition; then nothing was done
	DeleteMarker bool      // a marker was made, or the removed version was one
	Version      VersionID // of that marker; otherwise the Deletion's own
}

// Upload is a multipart upload in progress.
type Upload struct {
	Key       string
	ID        UploadID
	Initiated time.Time
	Attributes
	Checksum Checksum
}

// Part is a part of an upload, or of the object made from it.
type Part struct {
	Number   int // 1 to 10,000
	Size     int64
	ETag     ETag
	Checksum Checksum
	Modified time.Time
}

// Completion turns an upload into an object.
type Completion struct {
	Parts     []Part // at least one, ascending, as Parts returned them
	ETag      ETag
	Checksum  Checksum
	Condition Condition // sees the key's latest version
}

// Query selects a page of a listing.
//
// Only keys that start with Prefix count. If the rest of a key contains a
// Delimiter that is not empty, the key is rolled up into a common prefix,
// which ends with the first such Delimiter. Items and common prefixes form
// one sequence in byte order, in which each common prefix appears once. The
// page is the first Limit of those that sort strictly after After; so a
// common prefix that is equal to After, or a prefix of it, is left out.
type Query struct {
	Prefix, Delimiter string
	After             string
	// AfterID, unless 0, is a VersionID or an UploadID: the page then starts
	// with the items of the key After that follow it. It need not exist any
	// more; if it is a NullVersion that is gone, all of them follow it.
	AfterID uint64
	Limit   int // 1 to 1000; any other number means 1000
}

// Page is a part of a listing.
type Page[T any] struct {
	Items     []T
	Prefixes  []string
	Truncated bool // at least one more item or common prefix follows
}
