package s3api

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/varve-storage/varve/objstore"
)

const (
	defaultStallTimeout = time.Minute
	defaultMaxRequests  = 1024
	maxHeaderBytes      = 64 << 10
	idleTimeout         = 2 * time.Minute
	// region is the one that buckets report. A request may be signed for any.
	region = "us-east-1"
)

// Config is what a server needs besides its buckets.
type Config struct {
	Users  Users
	Logger *slog.Logger // gets the causes of internal errors; the default is slog's

	// Domains are the host names under which BUCKET.DOMAIN addresses a bucket,
	// besides localhost, and which a proxy may replace in the Host header.
	// Servers that share a store need the same ones.
	Domains []string
	// StallTimeout is how long a client may take to send its headers, or to
	// move the next piece of a body in either direction. The default is a minute.
	StallTimeout time.Duration
	// MaxRequests bounds the requests in progress; more are told to slow down.
	// The default is 1024.
	MaxRequests int

	// Admit, unless nil, is asked before a put, a copy or a part of that many bytes is
	// stored. It refuses with an error that wraps quota.ErrExceeded. Otherwise release,
	// unless nil, is called once the write has been committed or has failed.
	Admit func(ctx context.Context, bucketOwner string, bytes int64) (release func(), err error)
	// PeerTLS, unless nil, is how other servers are reached, all of which must then serve
	// TLS. Their certificates are checked against the addresses that they announce.
	PeerTLS *tls.Config
	// Counters, unless nil, is where requests are counted.
	Counters *Counters
}

type server struct {
	Config
	catalog     Catalog[Bucket]
	signingKeys *signingKeys
	peers       *http.Transport
	inProgress  atomic.Int64
}

// NewServer returns a server that is ready to be given a listener. Its Handler
// must not be put behind an http.ServeMux, which would rewrite keys such as a//b.
func NewServer[B Bucket](catalog Catalog[B], config Config) *http.Server {
	config.Logger = cmp.Or(config.Logger, slog.Default())
	config.StallTimeout = cmp.Or(config.StallTimeout, defaultStallTimeout)
	config.MaxRequests = cmp.Or(config.MaxRequests, defaultMaxRequests)
	config.Counters = cmp.Or(config.Counters, &Counters{})
	config.Domains = searchOrder(config.Domains)
	s := &server{
		Config:      config,
		catalog:     anyCatalog[B]{catalog},
		signingKeys: newSigningKeys(),
		peers:       newPeerTransport(config.PeerTLS),
	}
	httpServer := &http.Server{
		Handler:           s,
		MaxHeaderBytes:    maxHeaderBytes,
		ReadHeaderTimeout: config.StallTimeout,
		IdleTimeout:       idleTimeout,
		ErrorLog:          slog.NewLogLogger(config.Logger.Handler(), slog.LevelWarn),
	}
	// The bounds on stalls and on memory are those of one request to a connection.
	httpServer.Protocols = &http.Protocols{}
	httpServer.Protocols.SetHTTP1(true)
	httpServer.RegisterOnShutdown(s.peers.CloseIdleConnections)
	return httpServer
}

// anyCatalog keeps the type parameter out of the rest of the package.
type anyCatalog[B Bucket] struct{ Catalog[B] }

func (c anyCatalog[B]) Bucket(ctx context.Context, name string) (Bucket, error) {
	bucket, err := c.Catalog.Bucket(ctx, name)
	if err != nil {
		return nil, err
	}
	return bucket, nil
}

func (s *server) ServeHTTP(w http.ResponseWriter, in *http.Request) {
	r := &request{server: s, in: in, ctx: in.Context(), headers: in.Header, id: newRequestID()}
	r.watchForStalls(w)
	// net/http sends no 100 Continue for an empty body. Without one, botocore misreads
	// the next reply on the connection.
	if in.ContentLength == 0 && in.ProtoAtLeast(1, 1) && strings.EqualFold(in.Header.Get("Expect"), "100-continue") {
		r.out.Writer.WriteHeader(http.StatusContinue)
	}
	w.Header().Set(headerRequestID, r.id)
	r.answer()
	r.linger()
}

func (r *request) answer() {
	start := time.Now()
	// This is deferred because a reply that is broken off ends in a panic.
	defer func() { r.Counters.count(r.in.Method, cmp.Or(r.failure, r.out.status), time.Since(start)) }()
	if err := r.serve(); err != nil {
		r.fail(err)
	}
}

func (r *request) serve() error {
	defer r.inProgress.Add(-1)
	if r.inProgress.Add(1) > int64(r.MaxRequests) {
		return errSlowDown
	}
	if r.in.Method == http.MethodOptions { // a browser's preflight cannot be signed
		return r.refusePreflight()
	}
	if err := r.parseAddress(); err != nil {
		return err
	}
	if err := r.authenticate(); err != nil {
		return err
	}
	if err := r.adoptHoisted(); err != nil {
		return err
	}
	op, err := r.route()
	if err != nil {
		return err
	}
	if op.level == onService {
		return op.serve(r)
	}

	defer func() {
		for _, bucket := range r.held {
			bucket.Release()
		}
	}()
	r.bucket, err = r.findBucket(r.bucketName)
	if elsewhere, ok := errors.AsType[*objstore.ElsewhereError](err); ok {
		return r.forward(elsewhere.Address)
	} else if op.createsBucket && errors.Is(err, objstore.ErrNoSuchBucket) {
		return op.serve(r)
	} else if err != nil {
		return err
	}
	r.info = r.bucket.Info()
	if !isExpectedOwner(r.info, r.header(headerExpectedOwner)) || !r.mayUseBucket(r.info, op.needs) {
		return errAccessDenied
	}
	return op.serve(r)
}

// findBucket returns a bucket that stays open until the request has been served.
func (r *request) findBucket(name string) (Bucket, error) {
	if !isBucketName(name) {
		return nil, objstore.ErrNoSuchBucket
	}
	bucket, err := r.catalog.Bucket(r.ctx, name)
	if err == nil {
		r.held = append(r.held, bucket)
	}
	return bucket, err
}
