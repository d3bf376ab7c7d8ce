// Package datafile is the format of every file that Varve stores, with its
// readers and writers. docs/format.md gives each field.
//
//	file:   | header | batch | mark | batch | mark | ... | footer |
//	batch:  | summary record | block or piece record | ... | padding |
//	record: | header crc | payload crc | length | kind | address | sequence | payload |
//
// A batch is one atomic commit, and its summary lists the runs of blocks that it changes.
// A mark follows each sync and says that everything before it was durable, which lets
// recovery tell a torn write from damage. A footer repeats the summaries, so that
// start-up need not scan the file.
//
// The package promises that a payload or a summary is returned only after its checksum has
// been verified, and that [ID.Recover] keeps every durable batch or reports its loss.
//
// Programs normally use it through the volume and objstore packages. The functions that
// take a directory take one of Varve's internal types, so other programs cannot call them.
package datafile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strconv"
	"strings"

	"github.com/varve-storage/varve/internal/store"
)

// formatVersion is the format version that this package reads and writes.
const formatVersion = 1

const (
	magic           = "VARVE\r\n\x1a"
	fileHeaderBytes = 64
)

var (
	// ErrDamaged means that stored bytes are not what was written.
	ErrDamaged = errors.New("stored data is damaged")
	// ErrUnsupported means that a file is intact but needs a newer Varve.
	ErrUnsupported = errors.New("upgrade Varve to open it")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// Role says what a file is for, and is the extension of its name.
type Role string

// The roles.
const (
	Data     Role = "data"
	Log      Role = "log"
	Footer   Role = "footer"
	Manifest Role = "manifest"
)

// pageBytes is the alignment of commits and marks. Because of it, an append never shares a
// sector with what was synced before, and a mark never shares one with its batch.
const pageBytes = store.Alignment

// sectorBytes is the least that a disk can fail to read.
const sectorBytes = 512

// firstOffset is where a file's first record starts.
func (r Role) firstOffset() int64 {
	if r == Data || r == Log {
		return pageBytes
	}
	return fileHeaderBytes
}

// ID identifies a file.
type ID struct {
	Number uint64 `json:"number"`
	Role   Role   `json:"role"`
	// Salt is part of every record's checksum, so that neither another file's
	// records nor a client's data can pass for a record of this file.
	Salt uint32 `json:"salt"`
	// Set is random, and is common to the data files and logs of a directory.
	Set uint64 `json:"-"`
}

// Name returns the file's name in its directory.
func (id ID) Name() string { return fmt.Sprintf("%010d.%s", id.Number, id.Role) }

// ParseName is the inverse of ID.Name. It leaves the salt zero.
func ParseName(name string) (ID, bool) {
	digits, role, _ := strings.Cut(name, ".")
	number, err := strconv.ParseUint(digits, 10, 63)
	id := ID{Number: number, Role: Role(role)}
	known := id.Role == Data || id.Role == Log || id.Role == Footer || id.Role == Manifest
	return id, err == nil && known && id.Name() == name
}

func (id ID) damaged(offset int64, what string) error {
	return fmt.Errorf("%w: file %s, offset %d: %s", ErrDamaged, id.Name(), offset, what)
}

// readAt fills p. A file that ends too soon is damaged.
func (id ID) readAt(r io.ReaderAt, p []byte, offset int64) error {
	n, err := id.ReadAt(r, p, offset)
	if errors.Is(err, io.EOF) {
		return id.damaged(offset+int64(n), "the file is cut short")
	}
	return err
}

// putHeader fills p with the file header and its padding.
func (id ID) putHeader(p []byte) {
	clear(p)
	copy(p, magic)
	le.PutUint32(p[8:], formatVersion)
	le.PutUint32(p[12:], id.Salt)
	le.PutUint64(p[16:], id.Number)
	le.PutUint64(p[32:], id.Set)
	le.PutUint32(p[60:], crc32.Checksum(p[:60], castagnoli))
}

// Identify verifies a file's header, and returns id with the Salt and Set that it holds.
func (id ID) Identify(r io.ReaderAt) (ID, error) {
	p := make([]byte, fileHeaderBytes)
	if err := id.readAt(r, p, 0); err != nil {
		return id, err
	}
	if !bytes.HasPrefix(p, []byte(magic)) || le.Uint32(p[60:]) != crc32.Checksum(p[:60], castagnoli) {
		return id, id.damaged(0, "bad file header")
	}
	if version := le.Uint32(p[8:]); version != formatVersion {
		return id, fmt.Errorf("file %s has format version %d and this build reads version %d: %w",
			id.Name(), version, formatVersion, ErrUnsupported)
	}
	if codec, cipher := p[24], p[25]; codec != 0 || cipher != 0 {
		return id, fmt.Errorf("file %s uses codec %d and cipher %d: %w", id.Name(), codec, cipher, ErrUnsupported)
	}
	if le.Uint64(p[16:]) != id.Number {
		return id, id.damaged(0, "the header is another file's")
	}
	id.Salt, id.Set = le.Uint32(p[12:]), le.Uint64(p[32:])
	return id, nil
}

func roundUp(n, multiple int64) int64 { return (n + multiple - 1) / multiple * multiple }
