package s3api

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/varve-storage/varve/internal/catalog"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/objstore"
)

// Every fixture has the bucket "box", which belongs to ann.
var box = new("box")

var ctx = context.Background()

// hangTimeout bounds a wait for something that must happen.
const hangTimeout = 30 * time.Second

type testUsers struct{}

func (testUsers) ByID(_ context.Context, name string) (users.Identity, bool, error) {
	user := users.Identity{ID: name, AccessKey: name, SecretKey: name + "-secret", Administrator: name == "root"}
	return user, slices.Contains([]string{"ann", "bob", "cat", "dan", "root", "007"}, name), nil
}

func (u testUsers) ByAccessKey(ctx context.Context, accessKey string) (users.Identity, bool, error) {
	return u.ByID(ctx, accessKey)
}

func keysOf(user string) aws.Credentials {
	return aws.Credentials{AccessKeyID: user, SecretAccessKey: user + "-secret"}
}

type fixture struct {
	t       testing.TB
	store   *mem.Store
	catalog *objstore.Catalog
	server  *httptest.Server
	http    *http.Client
	*s3.Client
}

type setup struct {
	Config
	tls bool
	// wrap injects faults between the server and its buckets.
	wrap func(Catalog[Bucket]) Catalog[Bucket]
}

func start(t testing.TB) *fixture { return startWith(t, setup{}) }

func startWith(t testing.TB, s setup) *fixture {
	store := mem.New(1)
	f := serve(t, s, func(string) *cluster.Node { return cluster.Alone(store, cluster.Server{ID: "a"}) })
	f.store = store
	f.createBucket("box")
	return f
}

func serve(t testing.TB, s setup, join func(address string) *cluster.Node) *fixture {
	f := &fixture{t: t, server: httptest.NewUnstartedServer(nil)}
	address := f.server.Listener.Addr().String()
	s.Users, s.Logger = testUsers{}, slog.New(slog.DiscardHandler)
	node := join(address)
	shared := catalog.NewShared(node, catalog.Config{Logger: s.Logger})
	f.catalog = must(objstore.OpenShared(shared, objstore.Options{}))
	var buckets Catalog[Bucket] = anyCatalog[*objstore.Bucket]{f.catalog}
	if s.wrap != nil {
		buckets = s.wrap(buckets)
	}
	// Every test also proves that its requests, however they ended, released their buckets.
	var held atomic.Int64
	f.server.Config = NewServer(withFault(func(b Bucket, err error) (Bucket, error) {
		if err != nil {
			return nil, err
		}
		held.Add(1)
		return countedBucket{b, &held}, nil
	})(buckets), s.Config)
	if s.tls {
		f.server.StartTLS()
	} else {
		f.server.Start()
	}
	t.Cleanup(func() {
		if f.server.Close(); held.Load() != 0 {
			t.Errorf("%d handles on buckets were not released", held.Load())
		}
		_ = f.catalog.Close() // some tests break the store
		shared.Close()
		_ = node.Close()
	})

	// Whatever host a request names, it goes to this server.
	transport := f.server.Client().Transport.(*http.Transport)
	transport.DisableCompression, transport.MaxIdleConnsPerHost, transport.ExpectContinueTimeout = true, 64, hangTimeout
	transport.DialContext = func(context.Context, string, string) (net.Conn, error) { return net.Dial("tcp", address) }
	f.http = &http.Client{Transport: transport, Timeout: 2 * hangTimeout}
	f.Client = f.as("ann")
	return f
}

// as gives a client that signs as user, or not at all if that is empty.
func (f *fixture) as(user string) *s3.Client {
	options := s3.Options{
		Region: region, BaseEndpoint: &f.server.URL, UsePathStyle: true, HTTPClient: f.http, Retryer: aws.NopRetryer{},
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported,
		ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
	}
	if user != "" {
		options.Credentials = aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return keysOf(user), nil })
	}
	return s3.New(options)
}

func withHeader(name, value string) func(*s3.Options) {
	return s3.WithAPIOptions(smithyhttp.SetHeaderValue(name, value))
}

// must ends the test, with a stack that names the line, if a step has failed.
func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// code is the S3 error code of a call, or "OK".
func code[T any](_ T, err error) string {
	if err == nil {
		return "OK"
	} else if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		return refusal.ErrorCode()
	}
	return err.Error()
}

func equal[T any](t testing.TB, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %#.200v, want %#.200v", got, want)
	}
}

func randomText(sizeBytes int) string {
	data := make([]byte, sizeBytes)
	_, _ = rand.NewChaCha8([32]byte{byte(sizeBytes), byte(sizeBytes >> 8)}).Read(data) // never fails
	return string(data)
}

func (f *fixture) createBucket(name string, options ...func(*s3.Options)) {
	must(f.CreateBucket(ctx, &s3.CreateBucketInput{Bucket: &name}, options...))
}

func putInput(key, content string) *s3.PutObjectInput {
	return &s3.PutObjectInput{Bucket: box, Key: &key, Body: strings.NewReader(content)}
}

func (f *fixture) put(key, content string, options ...func(*s3.Options)) *s3.PutObjectOutput {
	return must(f.PutObject(ctx, putInput(key, content), options...))
}

// content gives what a GET returns, or else its error code.
func content(out *s3.GetObjectOutput, err error) string {
	if err != nil {
		return code(out, err)
	}
	defer func() { check(out.Body.Close()) }()
	return string(must(io.ReadAll(out.Body)))
}

func (f *fixture) get(key string) string {
	return content(f.GetObject(ctx, &s3.GetObjectInput{Bucket: box, Key: &key}))
}

func (f *fixture) head(key string) *s3.HeadObjectOutput {
	return must(f.HeadObject(ctx, &s3.HeadObjectInput{Bucket: box, Key: &key, ChecksumMode: "ENABLED"}))
}

func (f *fixture) liveBytes() int64 {
	return must(f.catalog.Status(ctx, "box")).LiveBytes
}

// request makes what an SDK would not. line is "METHOD /path?query", and each
// header is "Name: value". The SDK's signer signs it, unless user is empty.
func (f *fixture) request(user, line, body string, headers ...string) *http.Request {
	method, path, _ := strings.Cut(line, " ")
	r := must(http.NewRequest(method, f.server.URL+path, strings.NewReader(body)))
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Add(name, value)
	}
	if user != "" {
		sign(r, keysOf(user), time.Now())
	}
	return r
}

func sign(r *http.Request, keys aws.Credentials, now time.Time) {
	hash := cmp.Or(r.Header.Get(headerContentSHA256), unsignedPayload)
	r.Header.Set(headerContentSHA256, hash)
	check(v4.NewSigner().SignHTTP(ctx, keys, r, hash, "s3", region, now, func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true }))
}

type answer struct {
	status int
	header http.Header
	body   string
	code   string // S3's, or "OK"
}

func readAnswer(response *http.Response) answer {
	defer func() { check(response.Body.Close()) }()
	a := answer{response.StatusCode, response.Header, string(must(io.ReadAll(response.Body))), "OK"}
	var refusal errorDocument
	if xml.Unmarshal([]byte(a.body), &refusal) == nil {
		a.code = refusal.Code
	} else if a.status >= http.StatusMultipleChoices {
		a.code = http.StatusText(a.status)
	}
	return a
}

func (f *fixture) send(r *http.Request) answer {
	return readAnswer(must(f.http.Do(r))) //nolint:bodyclose // readAnswer closes it
}

// do sends a request as ann.
func (f *fixture) do(line, body string, headers ...string) answer {
	return f.send(f.request("ann", line, body, headers...))
}

// wire is a request that has been sent but for its last bytes.
type wire struct {
	*net.TCPConn
	rest []byte
}

func (f *fixture) sendAllBut(r *http.Request, heldBytes int) wire {
	var text bytes.Buffer
	check(r.Write(&text))
	conn := must(net.Dial("tcp", f.server.Listener.Addr().String())).(*net.TCPConn)
	f.t.Cleanup(func() { _ = conn.Close() }) // the test may have closed it
	check(conn.SetDeadline(time.Now().Add(hangTimeout)))
	must(conn.Write(text.Next(text.Len() - heldBytes)))
	return wire{conn, text.Bytes()}
}

func (w wire) answer() answer {
	return readAnswer(must(http.ReadResponse(bufio.NewReader(w), nil))) //nolint:bodyclose // readAnswer closes it
}

func (f *fixture) awaitRequests(n int64) {
	f.t.Helper()
	s := f.server.Config.Handler.(*server)
	for deadline := time.Now().Add(hangTimeout); s.inProgress.Load() != n; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			f.t.Fatalf("%d requests are in progress, want %d", s.inProgress.Load(), n)
		}
	}
}

type countedBucket struct {
	Bucket
	held *atomic.Int64
}

func (b countedBucket) Release() {
	b.held.Add(-1)
	b.Bucket.Release()
}

// faultyCatalog lets a test replace the outcome of a lookup.
type faultyCatalog struct {
	Catalog[Bucket]
	found func(Bucket, error) (Bucket, error)
}

func (c faultyCatalog) Bucket(ctx context.Context, name string) (Bucket, error) {
	return c.found(c.Catalog.Bucket(ctx, name))
}

func withFault(found func(Bucket, error) (Bucket, error)) func(Catalog[Bucket]) Catalog[Bucket] {
	return func(c Catalog[Bucket]) Catalog[Bucket] { return faultyCatalog{c, found} }
}

// text is all that the server sends until it hangs up.
func (w wire) text() string {
	text, _ := io.ReadAll(w) // a reset is a way of hanging up
	return string(text)
}
