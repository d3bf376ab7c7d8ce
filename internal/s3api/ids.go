package s3api

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
)

// No ID may look like a number. JavaScript's XML parsers turn text such as 007, 1e5
// or 0x1f into a number, and the client then sends back something else.
// objectid.Format follows the same rule for versions and uploads.
const (
	// tokenPrefix starts no bucket's name and no UTF-8 in base64, so a continuation
	// token that lacks it can be read too.
	tokenPrefix = "_"
	// userPrefix has a character that is in no user's name.
	userPrefix = "user:"
)

var numericName = regexp.MustCompile(`^(0x[0-9a-f]+|0o[0-7]+|0b[01]+|[0-9]+\.?[0-9]*(e-?[0-9]+)?|true|false)$`)

func newRequestID() string {
	return fmt.Sprintf("R%015X", rand.Uint64()>>4)
}

// formatKeyToken gives the token that continues a listing after key, unless that is empty.
func formatKeyToken(key string) string {
	if key == "" {
		return ""
	}
	return tokenPrefix + base64.RawURLEncoding.EncodeToString([]byte(key))
}

func parseKeyToken(token string) (key string, ok bool) {
	decoded, err := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(token, tokenPrefix))
	return string(decoded), err == nil
}

// formatUserID gives the ID of an owner or a grantee. It is the user's name, unless
// a parser would take that for a number or a boolean.
func formatUserID(name string) string {
	if numericName.MatchString(name) {
		return userPrefix + name
	}
	return name
}

// parseUserID gives the name of the user that an ID stands for.
func parseUserID(id string) string {
	if name, ok := strings.CutPrefix(id, userPrefix); ok && numericName.MatchString(name) {
		return name
	}
	return id
}
