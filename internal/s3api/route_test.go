package s3api

import (
	"net/http"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
)

func TestWhatIsNotBuiltIsNotMistakenForSomethingElse(t *testing.T) {
	f := start(t)
	f.createBucket("empty")
	f.put("k", "old")
	refused := func(line string, headers ...string) {
		t.Helper()
		hasBody := !strings.HasPrefix(line, "HEAD ")
		if got := f.do(line, "", headers...); got.status != http.StatusNotImplemented || hasBody && got.code != "NotImplemented" {
			t.Errorf("%s %q: got %d %s", line, headers, got.status, got.code)
		}
	}
	for _, method := range []string{"PUT", "POST"} {
		for _, name := range append(settingNames(), "legal-hold", "renameObject", "restore", "retention", "select", "annotation") {
			for _, path := range []string{"/empty", "/absent", "/box/k"} {
				refused(method + " " + path + "?" + name)
				refused(method + " " + path + "?" + name + "=1")
			}
		}
	}
	for _, name := range settingNames() {
		refused("DELETE /box/k?" + name)
	}
	for _, method := range []string{"PUT", "POST", "DELETE"} {
		for _, query := range []string{"notInventedYet", "notInventedYet=", "notInventedYet&id=1", "session", "torrent", "ACL=1"} {
			for _, path := range []string{"/empty", "/absent", "/box/k"} {
				refused(method + " " + path + "?" + query)
			}
		}
	}
	for _, line := range []string{
		"DELETE /empty?acl", "DELETE /empty?versioning", "DELETE /empty?object-lock", "DELETE /empty?notification",
		"DELETE /box/k?acl", "DELETE /box/k?uploads", "DELETE /box/k?partNumber=1", "DELETE /box/k?versionid=v1", "DELETE /box/k?uploadId=1&part",
		"PUT /box/k?partNumber=1", "PUT /box/k?uploadid=1&partnumber=1", "PUT /box/k?versionId=null", "PUT /box/k?acl&tagging",
		"DELETE /box/k?version-id=v1", "DELETE /box/k?upload_id=v1", "PUT /box/k?upload-id=v1&part-number=1",
		"GET /box/k?torrent", "GET /box/k?annotation", "GET /box/k?part&uploadId=1", "GET /box?session", "HEAD /box/k?acl",
		"POST /box", "POST /box/k", "POST /",
	} {
		refused(line)
	}
	for _, header := range []string{
		"X-Amz-Server-Side-Encryption: AES256", "X-Amz-Server-Side-Encryption-Customer-Key: a2V5", "X-Amz-Object-Lock-Mode: COMPLIANCE",
		"X-Amz-Write-Offset-Bytes: 3", "X-Amz-Object-Lock-Legal-Hold: ON", "X-Amz-Rename-Source: box/a", "X-Amz-Checksum-Sha512: AA==",
		"X-Amz-Sdk-Checksum-Algorithm: XXHASH3", "Content-Range: bytes 0-0/3", "If-Unmodified-Since: Mon, 01 Jan 2001 00:00:00 GMT",
	} {
		refused("PUT /box/k", header)
	}
	refused("PUT /absent", "X-Amz-Bucket-Object-Lock-Enabled: true")
	refused("PUT /absent", "X-Varve-Replica: 3")
	refused("PUT /box/k?tagging", headerCopySource+": box/k")
	refused("DELETE /box/k", "If-None-Match: *")
	equal(t, f.do("PATCH /box/k", "").code, "MethodNotAllowed")

	equal(t, f.do("GET /box/k?v=2", "").body, "old")
	equal(t, f.bucketNames(f.Client), []string{"box", "empty"})
}

func TestWhatIsAddedInPassingDoesNoHarm(t *testing.T) {
	f := start(t)
	f.put("k", "public", withHeader(headerCannedACL, "public-read"))
	for _, query := range []string{
		"1422089097", "download", "v=", "v=1&v=2", "=", "&&", "100%", "a=%zz", "a;b", "cors", "location=home", "prefix=a&prefix=b",
		"range=bytes%3D0-1", "Content-Type=%0A", "If-Match=x", "Expires=1&Signature=a&Key-Pair-Id=b", "x-amz-cf-id=1",
	} {
		if got := f.send(f.request("", "GET /box/k?"+query, "")); got.body != "public" {
			t.Errorf("?%s: got %d %s", query, got.status, got.body)
		}
		equal(t, f.send(f.request("", "HEAD /box/k?"+query, "")).status, http.StatusOK)
	}
	for _, line := range []string{"GET /?", "GET /box?", "GET /box?list-type=2&", "GET /box?versions&", "HEAD /box?", "GET /box/k?acl&"} {
		equal(t, f.do(line+"download&v=2&v=1", "").code, "OK")
	}
	for _, line := range []string{"PUT /new?", "PUT /new/k?", "POST /new/k?uploads&", "DELETE /new/k?tagging&", "DELETE /new/k?"} {
		equal(t, f.do(line+"utm_source=mail&1422089097&x-id=Anything", "").code, "OK")
	}
	for _, header := range []string{
		"X-Amz-Security-Token: t", "X-Amz-Not-Invented-Yet: 1", "X-Amz-Object-Lock-Legal-Hold: OFF", "X-Amz-Server-Side-Encryption: ",
		"X-Amz-Server-Side-Encryption-Bucket-Key-Enabled: false", "X-Amz-Object-Annotation-Directive: EXCLUDE",
	} {
		equal(t, f.do("PUT /box/other", "", header).code, "OK")
	}
	equal(t, f.do("POST /box/other?uploads", "", headerCopySource+": box/k").code, "OK")

	// A CDN adds, replaces and removes headers after the client has signed.
	r := f.request("ann", "PUT /box/other", "through", "Accept-Encoding: identity")
	r.Header.Set("X-Amz-Cf-Id", "1")
	r.Header.Set("Accept-Encoding", "gzip, br")
	equal(t, f.send(r).code, "OK")
	equal(t, f.get("other"), "through")

	// What an operation does read must still be unambiguous.
	equal(t, f.do("GET /box/k?versionId=a&versionId=null", "").code, "InvalidArgument")
	equal(t, f.send(f.request("", "GET /box?prefix=%zz", "")).code, "InvalidURI")
	equal(t, f.do("GET /box?continuation-token=_aw", "").code, "InvalidArgument")
}

func TestSettingsThatWereNeverSet(t *testing.T) {
	f := start(t)
	f.put("k", "")
	for _, c := range [][2]string{
		{code(f.GetBucketPolicy(ctx, &s3.GetBucketPolicyInput{Bucket: box})), "NoSuchBucketPolicy"},
		{code(f.GetBucketCors(ctx, &s3.GetBucketCorsInput{Bucket: box})), "NoSuchCORSConfiguration"},
		{code(f.GetBucketLifecycleConfiguration(ctx, &s3.GetBucketLifecycleConfigurationInput{Bucket: box})), "NoSuchLifecycleConfiguration"},
		{code(f.GetBucketEncryption(ctx, &s3.GetBucketEncryptionInput{Bucket: box})), "ServerSideEncryptionConfigurationNotFoundError"},
		{code(f.GetBucketReplication(ctx, &s3.GetBucketReplicationInput{Bucket: box})), "ReplicationConfigurationNotFoundError"},
		{code(f.GetObjectLockConfiguration(ctx, &s3.GetObjectLockConfigurationInput{Bucket: box})), "ObjectLockConfigurationNotFoundError"},
		{code(f.GetObjectRetention(ctx, &s3.GetObjectRetentionInput{Bucket: box, Key: new("k")})), "InvalidRequest"},
		{code(f.GetObjectLegalHold(ctx, &s3.GetObjectLegalHoldInput{Bucket: box, Key: new("absent")})), "NoSuchKey"},
		{code(f.GetBucketMetricsConfiguration(ctx, &s3.GetBucketMetricsConfigurationInput{Bucket: box, Id: new("a")})), "NoSuchConfiguration"},
		{code(f.ListBucketMetricsConfigurations(ctx, &s3.ListBucketMetricsConfigurationsInput{Bucket: box})), "OK"},
		{code(f.GetBucketNotificationConfiguration(ctx, &s3.GetBucketNotificationConfigurationInput{Bucket: box})), "OK"},
		{string(must(f.GetBucketRequestPayment(ctx, &s3.GetBucketRequestPaymentInput{Bucket: box})).Payer), "BucketOwner"},
		{f.send(f.request("", "OPTIONS /box/k", "", "Origin: https://example.test")).code, "AccessForbidden"},
	} {
		equal(t, c[0], c[1])
	}
	f.createBucket("empty")
	for _, name := range settingNames() {
		equal(t, f.do("GET /absent?"+name, "").code, "NoSuchBucket")
		equal(t, f.send(f.request("bob", "GET /box?"+name, "")).code, "AccessDenied")
		f.do("DELETE /empty?"+name, "")
	}
	equal(t, f.do("DELETE /empty?policy", "").status, http.StatusNoContent)
	equal(t, f.bucketNames(f.Client), []string{"box", "empty"})
}

func TestVirtualHosts(t *testing.T) {
	f := startWith(t, setup{Config: Config{Domains: []string{"example.test", "S3.example.test"}}})
	for _, endpoint := range []string{"http://localhost:1", "http://example.test", "http://s3.example.test:2"} {
		for _, pathStyle := range []bool{false, true} {
			key := "box/" + endpoint + map[bool]string{true: "/path"}[pathStyle]
			f.put(key, endpoint, func(o *s3.Options) { o.BaseEndpoint, o.UsePathStyle = &endpoint, pathStyle })
			equal(t, f.get(key), endpoint)
		}
	}
	for host, want := range map[string]string{"a.b.c.example.test.": "a.b.c", "BOX.localhost": "box", "notexample.test": "", "[::1]:80": ""} {
		got, _ := hostBucket(host, searchOrder([]string{"example.test"}))
		equal(t, got, want)
	}
}
