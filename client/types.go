package client

import "time"

// VolumeSpec is what a new volume is made from.
type VolumeSpec struct {
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
}

// Volume describes a volume at one moment.
type Volume struct {
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
	// LiveBytes is the size of the blocks that hold data, and StoredBytes that
	// of the volume's files in the store.
	LiveBytes   int64     `json:"live_bytes"`
	StoredBytes int64     `json:"stored_bytes"`
	Created     time.Time `json:"created,omitzero"`
	// Clients has a name for each connection that has the volume attached.
	Clients []string `json:"clients"`
	// Damaged is what reads have found damaged since the server started.
	Damaged []Range `json:"damaged"`
	// Error says why the volume cannot be opened, or cannot be written just now.
	Error string `json:"error,omitempty"`
}

// Range is a range of a volume's bytes.
type Range struct {
	OffsetBytes int64 `json:"offset_bytes"`
	LengthBytes int64 `json:"length_bytes"`
}

// Status describes a server at one moment.
type Status struct {
	Version string    `json:"version"`
	Started time.Time `json:"started"`

	Store           string `json:"store"`
	StoreTotalBytes int64  `json:"store_total_bytes"`
	StoreFreeBytes  int64  `json:"store_free_bytes"`
	// StoreError says why the store's space is unknown.
	StoreError string `json:"store_error,omitempty"`
	// FailedCommits and DamagedBlockReads count from the server's start.
	FailedCommits     int64 `json:"failed_commits"`
	DamagedBlockReads int64 `json:"damaged_block_reads"`

	// NBDAddresses are HOST:PORT or unix:PATH.
	NBDAddresses   []string `json:"nbd_addresses"`
	NBDConnections int      `json:"nbd_connections"`

	ReadCacheBytes       int64 `json:"read_cache_bytes"`
	ReadCacheLimitBytes  int64 `json:"read_cache_limit_bytes"`
	WriteCacheBytes      int64 `json:"write_cache_bytes"`
	WriteCacheLimitBytes int64 `json:"write_cache_limit_bytes"`

	Volumes []Volume `json:"volumes"`
}

// Error is a server's answer to a request that it refused or could not carry out.
type Error struct {
	// Code is for programs. Its meaning never changes, but new codes may appear.
	Code string `json:"code"`
	// Message is for people: the cause and the remedy.
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// The values of Error.Code.
const (
	CodeInvalid      = "invalid"      // a bad name, size or request
	CodeUnauthorized = "unauthorized" // a missing or wrong key pair
	CodeNotFound     = "not_found"    // no such volume
	CodeExists       = "exists"       // the name is taken
	CodeAttached     = "attached"     // the volume has clients
	CodeNoSpace      = "no_space"     // the store is full
	CodeUnsupported  = "unsupported"  // no such route or method
	CodeUnavailable  = "unavailable"  // the server is stopping
	CodeInternal     = "internal"     // any other failure
)
