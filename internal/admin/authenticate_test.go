package admin

import (
	"strings"
	"testing"
)

func TestTheDashboardWorksBehindAProxy(t *testing.T) {
	handler := NewServer(newConfig(t)).Handler
	for _, c := range []struct {
		host, headers string
		allowed       bool
	}{
		{"inner:1", "Sec-Fetch-Site: same-origin", true},
		{"varve.test:443", "", true},
		{"inner:1", "X-Forwarded-Host: varve.test|X-Forwarded-Proto: https", true},
		{"inner:1", `Forwarded: host="varve.test:443";proto=https`, true},
		{"inner:1", "", false},
		{"varve.test:80", "", false},
		{"varve.test:8443", "X-Forwarded-Proto: https", false},
		{"inner:1", "X-Forwarded-Host: other.test|X-Forwarded-Proto: https", false},
		{"varve.test:443", "Sec-Fetch-Site: cross-site", false},
	} {
		r := request("DELETE /api/v1/volumes/absent", "")
		r.Host = c.host
		r.Header.Set("Origin", "https://varve.test")
		for header := range strings.SplitSeq(c.headers, "|") {
			if name, value, ok := strings.Cut(header, ": "); ok {
				r.Header.Set(name, value)
			}
		}
		if c.allowed {
			expect(t, handler, r, 404, "not_found")
		} else {
			expect(t, handler, r, 403, "forbidden")
		}
	}
}
