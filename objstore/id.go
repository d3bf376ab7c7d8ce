package objstore

import (
	"fmt"
	"strconv"
	"strings"
)

// idPrefix keeps an ID from looking like a number. JavaScript's XML parsers turn
// 0000000000000012 and 00000000000001e5 into numbers, and so send back other text.
const idPrefix = "v"

// FormatID writes the ID of a version or an upload as clients see it.
func FormatID[ID VersionID | UploadID](id ID) string {
	return fmt.Sprintf("%s%016x", idPrefix, uint64(id))
}

// ParseID reads what FormatID wrote. The prefix is optional, because clients keep
// IDs for years, and some were given theirs without it.
func ParseID[ID VersionID | UploadID](text string) (ID, bool) {
	digits := strings.TrimPrefix(text, idPrefix)
	id, err := strconv.ParseUint(digits, 16, 64)
	return ID(id), err == nil && id != 0 && FormatID(ID(id)) == idPrefix+digits
}
