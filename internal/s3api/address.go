package s3api

import (
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/varve-storage/varve/internal/forwarded"
)

const (
	maxKeyBytes        = 1024
	minBucketNameBytes = 3
	maxBucketNameBytes = 63
)

// searchOrder puts the longest domain first, so that s3.example.com is not
// taken for the bucket s3 of example.com.
func searchOrder(domains []string) []string {
	ordered := []string{"localhost"}
	for _, domain := range domains {
		ordered = append(ordered, hostName(domain))
	}
	slices.SortFunc(ordered, func(a, b string) int { return len(b) - len(a) })
	return ordered
}

func hostName(hostPort string) string {
	if host, _, err := net.SplitHostPort(hostPort); err == nil {
		hostPort = host
	}
	return strings.TrimSuffix(strings.ToLower(strings.Trim(hostPort, "[]")), ".")
}

// hostBucket gives the bucket that a Host header names, if it names one.
func hostBucket(hostPort string, domains []string) (string, bool) {
	host := hostName(hostPort)
	for _, domain := range domains {
		if host == domain {
			break
		}
		if rest, ok := strings.CutSuffix(host, domain); ok && len(rest) > 1 && rest[len(rest)-1] == '.' {
			return rest[:len(rest)-1], true
		}
	}
	return "", false
}

// parseAddress finds the bucket, the key and the parameters.
func (r *request) parseAddress() error {
	path, ok := strings.CutPrefix(r.in.URL.Path, "/")
	if !ok {
		return errInvalidURI
	}
	if bucket, ok := hostBucket(r.in.Host, r.Domains); ok {
		r.bucketName, r.key = bucket, path
	} else if r.bucketName, r.key, _ = strings.Cut(path, "/"); r.bucketName == "" && path != "" {
		return errInvalidBucketName
	}
	if r.key != "" {
		if err := checkKey(r.key); err != nil {
			return err
		}
	}
	r.query, r.garbled = parseQuery(r.in.URL.RawQuery)
	return r.findHoisted()
}

// addressesAlike reports whether the request would name the same bucket and key if host
// were its Host header.
func (r *request) addressesAlike(host string) bool {
	theirs, _ := hostBucket(host, r.Domains)
	ours, _ := hostBucket(r.in.Host, r.Domains)
	return theirs == ours
}

// isOwnHost reports whether host, whatever its port, is the one that the request
// arrived for or belongs to one of the server's domains.
func (r *request) isOwnHost(host string) bool {
	_, namesBucket := hostBucket(host, r.Domains)
	return namesBucket || slices.Contains(r.Domains, hostName(host)) || hostName(host) == hostName(r.in.Host)
}

// location is the URL of what the request names, as the client would write it.
func (r *request) location() string {
	host := forwarded.Host(r.in)
	if !r.addressesAlike(host) {
		host = r.in.Host
	}
	return forwarded.Scheme(r.in) + "://" + host + escapePath(r.in.URL.Path)
}

func checkKey(key string) error {
	switch {
	case key == "":
		return invalidArgument("key", key, "A key cannot be empty.")
	case len(key) > maxKeyBytes:
		return errKeyTooLong.with("Size", len(key))
	case !utf8.ValidString(key):
		return errInvalidURI.because("A key must be UTF-8.")
	}
	return nil
}

// isBucketName accepts the names that can be a host name's first labels.
func isBucketName(name string) bool {
	if len(name) < minBucketNameBytes || len(name) > maxBucketNameBytes {
		return false
	}
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || label[0] == '-' || label[len(label)-1] == '-' {
			return false
		}
		for _, c := range []byte(label) {
			if (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '-' {
				return false
			}
		}
	}
	_, err := netip.ParseAddr(name)
	return err != nil
}

// escape percent-encodes all but letters, digits and -._~, as signatures do.
func escape(text string) string {
	return strings.ReplaceAll(url.QueryEscape(text), "+", "%20")
}

// escapePath is escape that keeps slashes.
func escapePath(path string) string {
	return strings.ReplaceAll(escape(path), "%2F", "/")
}
