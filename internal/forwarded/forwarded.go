// Package forwarded works out how a client addressed a request that may have passed
// through a reverse proxy. It reads Forwarded (RFC 7239) and the X-Forwarded- headers.
//
// Any client can send those headers, so a result proves nothing. It may be compared
// with something that is proved, such as a signature, or be shown to the same client.
// It must never choose what a request reads or changes.
package forwarded

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// Scheme returns "https" or "http", whichever the client used.
func Scheme(r *http.Request) string {
	if told := strings.ToLower(told(r, "proto")); defaultPorts[told] != "" {
		return told
	} else if r.TLS != nil || strings.HasSuffix(r.Host, ":443") {
		return "https"
	}
	return "http"
}

// Host returns the host that the client most likely named, with its port unless that
// is known to be the scheme's default.
func Host(r *http.Request) string {
	host := toldHost(r)
	// In a chain of proxies, a port of 80 or 443 may be that of an inner one.
	if port, err := strconv.ParseUint(first(r, "X-Forwarded-Port"), 10, 16); err == nil && port != 80 && port != 443 && portOf(host) == "" {
		host += ":" + strconv.FormatUint(port, 10)
	}
	return strings.TrimSuffix(host, ":"+defaultPorts[Scheme(r)])
}

// Hosts returns every Host header that the client may have sent, starting with the one
// that arrived. Clients and proxies differ in whether they write a default port.
func Hosts(r *http.Request) []string {
	var hosts []string
	add := func(host string) {
		if !slices.Contains(hosts, host) {
			hosts = append(hosts, host)
		}
	}
	for _, host := range []string{r.Host, toldHost(r), Host(r)} {
		add(host)
		switch port := portOf(host); port {
		case "":
			add(host + ":443")
			add(host + ":80")
		case "443", "80":
			add(strings.TrimSuffix(host, ":"+port))
		}
	}
	return hosts
}

func portOf(host string) string { return (&url.URL{Host: host}).Port() }

func toldHost(r *http.Request) string {
	if host := told(r, "host"); host != "" && httpguts.ValidHostHeader(host) {
		return host
	}
	return r.Host
}

// told returns what the proxy nearest to the client says of the "proto" or the "host".
func told(r *http.Request, name string) string {
	var standard string
	for pair := range strings.SplitSeq(first(r, "Forwarded"), ";") {
		if key, value, _ := strings.Cut(strings.TrimSpace(pair), "="); strings.EqualFold(key, name) {
			standard = strings.Trim(value, `"`)
		}
	}
	return cmp.Or(standard, first(r, "X-Forwarded-"+name))
}

// first returns the first item of a header to which each proxy appends one.
func first(r *http.Request, header string) string {
	item, _, _ := strings.Cut(r.Header.Get(header), ",")
	return strings.TrimSpace(item)
}
