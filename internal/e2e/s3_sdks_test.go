package e2e

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/varve-storage/varve/internal/testenv"
)

func TestS3WithSDKs(t *testing.T) {
	testenv.Long(t)
	for script, interpreter := range map[string]string{
		"s3_js/minio.js": "node", "s3_js/sdk2.js": "node", "s3_js/sdk3.js": "node",
		"s3_boto3_api.py": pythonTool(t, "python"), "s3_minio.py": pythonTool(t, "python"), "s3_s3fs.py": installed(t, "s3fs/bin/python"),
	} {
		t.Run(script, func(t *testing.T) {
			if _, err := os.Stat(installed(t, "js/node_modules")); err != nil { // it is installed last
				testenv.Unavailable(t, "%v; run scripts/s3-clients", err)
			}
			run, s := s3Tool(t, interpreter), join(t, t.TempDir())
			s.varve("bucket", "create", "tools")
			run(filepath.Join("testdata", script), s.s3URL)
		})
	}
}

// s5cmd writes each element of a copy's source as a query's value, so a space is a +.
func TestS3CopiesASourceThatHasAPlusForASpace(t *testing.T) {
	s, keys := join(t, t.TempDir()), []string{"a b", "a+b"}
	s.varve("bucket", "create", "tools")
	c := s.client(administrator)
	for _, key := range keys {
		putObject(t, c, "tools", key, []byte(key))
	}
	for _, key := range keys {
		_, err := s.sdk().CopyObject(t.Context(), &s3.CopyObjectInput{Bucket: new("tools"), Key: new("copy"), CopySource: new("tools/" + url.QueryEscape(key))})
		must(t, err)
		expectBytes(t, "the copy", getObject(t, c, "tools", "copy"), []byte(key))
	}
}

// tlsProxy starts a reverse proxy that ends TLS in front of the server at target.
func tlsProxy(t *testing.T, target string, adjust func(*httputil.ProxyRequest)) *httptest.Server {
	t.Helper()
	inner, err := url.Parse(target)
	must(t, err)
	proxy := httptest.NewTLSServer(&httputil.ReverseProxy{Rewrite: func(p *httputil.ProxyRequest) {
		p.SetURL(inner)
		p.SetXForwarded()
		adjust(p)
	}})
	t.Cleanup(proxy.Close)
	return proxy
}

func TestS3BehindATLSProxy(t *testing.T) {
	s := join(t, t.TempDir(), "--s3-domain", "varve.test")
	s.varve("bucket", "create", "tools")
	for name, adjust := range map[string]func(*httputil.ProxyRequest){
		"that keeps the Host": func(p *httputil.ProxyRequest) { p.Out.Host = p.In.Host },
		"that rewrites it":    func(*httputil.ProxyRequest) {},
		"that adds port 443":  func(p *httputil.ProxyRequest) { p.Out.Host = p.In.Host + ":443"; p.Out.Header.Del("X-Forwarded-Host") },
		"that follows RFC 7239": func(p *httputil.ProxyRequest) {
			p.Out.Header.Del("X-Forwarded-Host")
			p.Out.Header.Del("X-Forwarded-Proto")
			p.Out.Header.Set("Forwarded", "proto=https;host="+p.In.Host)
		},
	} {
		t.Run(name, func(t *testing.T) {
			const site = "https://varve.test"
			ctx, bucket, key := t.Context(), new("tools"), new("a b")
			web := clientOf(tlsProxy(t, s.s3URL, adjust))
			api := s3.New(s.sdk().Options(), func(o *s3.Options) { o.BaseEndpoint, o.HTTPClient = new(site), web })
			upload, err := api.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: bucket, Key: key})
			must(t, err)
			part, err := api.UploadPart(ctx, &s3.UploadPartInput{Bucket: bucket, Key: key, UploadId: upload.UploadId, PartNumber: new(int32(1)), Body: strings.NewReader(name)})
			must(t, err)
			done, err := api.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{
				Bucket: bucket, Key: key, UploadId: upload.UploadId,
				MultipartUpload: &types.CompletedMultipartUpload{Parts: []types.CompletedPart{{PartNumber: new(int32(1)), ETag: part.ETag}}},
			})
			must(t, err)
			expectBytes(t, "the location", []byte(*done.Location), []byte(site+"/tools/a%20b"))

			presigned, err := s3.NewPresignClient(api).PresignGetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: key})
			must(t, err)
			get, err := http.NewRequest(http.MethodGet, presigned.URL, nil)
			must(t, err)
			expectBytes(t, "the object", replyBody(t, web, get), []byte(name))

			// This is how the dashboard calls in a browser that sends no Sec-Fetch-Site.
			check, err := http.NewRequest(http.MethodPost, site+"/api/v1/buckets/tools/check", nil)
			must(t, err)
			check.SetBasicAuth(administrator.AccessKeyID, administrator.SecretAccessKey)
			check.Header.Set("Origin", site)
			replyBody(t, clientOf(tlsProxy(t, s.httpURL, adjust)), check)
		})
	}
}

// clientOf returns a client that reaches the proxy, whatever host a request names.
func clientOf(proxy *httptest.Server) *http.Client {
	transport := proxy.Client().Transport.(*http.Transport)
	dialer := tls.Dialer{Config: transport.TLSClientConfig}
	transport.DialTLSContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
		return dialer.DialContext(ctx, network, proxy.Listener.Addr().String())
	}
	return proxy.Client()
}
