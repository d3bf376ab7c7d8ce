package client

import "time"

// Volume describes a volume.
type Volume struct {
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
	// LiveBytes is the size of the blocks that hold data.
	LiveBytes int64 `json:"live_bytes"`
	// StoredBytes is the size of the volume's files.
	StoredBytes int64     `json:"stored_bytes"`
	Created     time.Time `json:"created"`
	// Clients names each open connection.
	Clients []string `json:"clients"`
	// Damaged is what reads have found damaged since the server started.
	Damaged []Range `json:"damaged"`
	// Error says why the volume cannot be opened, or cannot be written just now.
	Error string `json:"error,omitempty"`
}

// Range is a range of a volume's bytes.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// CreateVolumeRequest describes a volume to create.
type CreateVolumeRequest struct {
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
}

// Status describes a server.
type Status struct {
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	Store   string    `json:"store"`
	// NBD lists the listeners, as HOST:PORT or unix:PATH.
	NBD                  []string `json:"nbd"`
	Volumes              int      `json:"volumes"`
	Connections          int      `json:"connections"`
	CapacityBytes        int64    `json:"capacity_bytes"`
	FreeBytes            int64    `json:"free_bytes"`
	ReadCacheBytes       int64    `json:"read_cache_bytes"`
	ReadCacheLimitBytes  int64    `json:"read_cache_limit_bytes"`
	WriteCacheBytes      int64    `json:"write_cache_bytes"`
	WriteCacheLimitBytes int64    `json:"write_cache_limit_bytes"`
	// Problems has a line for each volume that is damaged or cannot be written.
	Problems []string `json:"problems"`
}

// The values of Error.Code. Later servers may add more.
const (
	CodeUnauthorized = "unauthorized"
	CodeInvalid      = "invalid"
	CodeNotFound     = "not_found"
	CodeExists       = "exists"
	CodeAttached     = "attached"
	CodeNoSpace      = "no_space"
	CodeInternal     = "internal"
)

// Error is a server's refusal.
type Error struct {
	Code string `json:"code"`
	// Message gives the cause and the remedy.
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }
