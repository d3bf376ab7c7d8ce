// Package objectid writes and reads the IDs of versions and uploads as S3 clients see them.
// No ID looks like a number, and every ID that a server has given out can be read.
package objectid

import (
	"fmt"
	"strconv"
	"strings"
)

// prefix keeps an ID from looking like a number. JavaScript's XML parsers turn
// 0000000000000012 and 00000000000001e5 into numbers, and so send back other text.
const prefix = "v"

// Format writes an ID.
func Format[ID ~uint64](id ID) string { return fmt.Sprintf("%s%016x", prefix, uint64(id)) }

// Parse reads what Format wrote. The prefix is optional, because clients keep
// IDs for years, and some were given theirs without it.
func Parse[ID ~uint64](text string) (ID, bool) {
	digits := strings.TrimPrefix(text, prefix)
	id, err := strconv.ParseUint(digits, 16, 64)
	return ID(id), err == nil && id != 0 && Format(id) == prefix+digits
}
