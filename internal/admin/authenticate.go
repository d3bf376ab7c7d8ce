package admin

import (
	"context"
	"net/http"
	"net/url"
	"slices"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/credentials"
	"github.com/varve-storage/varve/internal/forwarded"
	"github.com/varve-storage/varve/internal/users"
)

// caller is who made a request. The zero value may do nothing.
type caller struct {
	id            string
	administrator bool
}

type callerKey struct{}

func callerOf(r *http.Request) caller {
	c, _ := r.Context().Value(callerKey{}).(caller)
	return c
}

// identify returns the zero caller for a missing or wrong key pair.
func (a *api) identify(r *http.Request) (caller, error) {
	accessKey, secretKey, ok := r.BasicAuth()
	if !ok {
		return caller{}, nil
	}
	user, ok, err := a.Users.Authenticate(r.Context(), accessKey, secretKey)
	if ok {
		return caller{user.ID, user.Administrator}, nil
	}
	// The registry knows one secret for an access key, but two servers may differ in only that.
	if _, ok := a.Cluster.Member(func(s cluster.Server) bool {
		return s.SecretKey != "" && credentials.Pair{AccessKey: s.AccessKey, SecretKey: s.SecretKey}.Matches(accessKey, secretKey)
	}); ok {
		return caller{users.Administrator, true}, nil
	}
	return caller{}, err
}

// isOwnPageBehindProxy is for a browser that names only its page's origin, which a proxy
// may have made differ from the Host header. A page of another site cannot set the
// proxy's headers itself: that takes a CORS preflight, which this server never approves.
func isOwnPageBehindProxy(r *http.Request) bool {
	origin, err := url.Parse(r.Header.Get("Origin"))
	return err == nil && origin.Host != "" && r.Header.Get("Sec-Fetch-Site") == "" &&
		origin.Scheme == forwarded.Scheme(r) && slices.Contains(forwarded.Hosts(r), origin.Host)
}

func (a *api) authenticate(next http.Handler) http.Handler {
	// A browser remembers the pair, and would send it on behalf of any site.
	origins := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch who, err := a.identify(r); {
		case err != nil: // it may name the store's files, and the caller is a stranger
			a.Logger.Error("cannot read the users", "error", err)
			refuse(w, http.StatusServiceUnavailable, client.CodeUnavailable,
				"the server cannot read its users: try again, or ask the administrator to look in its log")
		case who == caller{}:
			w.Header().Set("WWW-Authenticate", `Basic realm="varve", charset="UTF-8"`)
			refuse(w, http.StatusUnauthorized, client.CodeUnauthorized,
				"missing or wrong credentials: send an access key and its secret key by HTTP Basic authentication")
		case origins.Check(r) != nil && !isOwnPageBehindProxy(r):
			refuse(w, http.StatusForbidden, client.CodeForbidden,
				"a page from another site may change nothing here: use the varve command, or if this is the dashboard behind a proxy, have that pass on Host or set X-Forwarded-Host")
		case a.forged(r):
			refuse(w, http.StatusForbidden, client.CodeForbidden,
				"only a server of this store may set "+viaHeader+": leave the header out, or if you did, try again")
		default:
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, who)))
		}
	})
}
