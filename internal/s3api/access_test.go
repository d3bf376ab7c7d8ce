package s3api

import (
	"fmt"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// The table of operations drives this, so a new one cannot be left unguarded.
func TestABucketIsPrivate(t *testing.T) {
	f := start(t)
	f.put("k", "secret")
	id := *f.begin("k", "", "").id
	for _, op := range operations {
		if op.level == onService || op.createsBucket || op.selector == "location" {
			continue
		}
		for _, key := range []string{"/k", "/absent"} {
			line := op.method + " /box" + map[level]string{onObject: key}[op.level] + "?" + op.selector
			if op.selector == "uploadId" {
				line += "=" + id
			}
			headers := []string{headerCannedACL + ": public-read"}
			if op.copies {
				headers = append(headers, headerCopySource+": box/k")
			}
			for _, user := range []string{"", "bob"} {
				if got := f.send(f.request(user, line, "", headers...)); got.status != 403 {
					t.Errorf("%s as %q: got %d %s", line, user, got.status, got.code)
				}
			}
		}
	}
	equal(t, f.send(f.request("root", "GET /box/k", "")).body, "secret")
	equal(t, f.do("GET /box/k", "", headerExpectedOwner+": bob").code, "AccessDenied")
}

// abilities names what a user can do with the bucket and with its object k.
func (f *fixture) abilities(user string) string {
	var can []string
	for _, try := range [][2]string{
		{"list", "GET /box"}, {"write", "PUT /box/new"}, {"get", "GET /box/k"},
		{"bucket-acl", "GET /box?acl"}, {"object-acl", "GET /box/k?acl"}, {"own", "GET /box?versioning"},
	} {
		if got := f.send(f.request(user, try[1], "")).code; got == "OK" {
			can = append(can, try[0])
		} else {
			equal(f.t, got, "AccessDenied")
		}
	}
	return strings.Join(can, " ")
}

func TestGrants(t *testing.T) {
	f := start(t)
	f.put("k", "content")
	const private = "X-Amz-Acl: private"
	for _, c := range []struct{ bucket, object, bob, cat, anonymous string }{
		{"X-Amz-Acl: public-read", private, "list", "list", "list"},
		{private, "X-Amz-Acl: public-read", "get", "get", "get"},
		{"X-Amz-Acl: public-read-write", private, "list write", "list write", "list write"},
		{"X-Amz-Acl: authenticated-read", "X-Amz-Acl: authenticated-read", "list get", "list get", ""},
		{`X-Amz-Grant-Read: id=bob, id="cat"|X-Amz-Grant-Write: id=bob`, "X-Amz-Grant-Read: id=bob", "list write get", "list", ""},
		{"X-Amz-Grant-Full-Control: id=bob", "X-Amz-Grant-Read-Acp: id=cat", "list write bucket-acl", "object-acl", ""},
		{private, private, "", "", ""},
	} {
		equal(t, f.do("PUT /box?acl", "", strings.Split(c.bucket, "|")...).code, "OK")
		equal(t, f.do("PUT /box/k?acl", "", c.object).code, "OK")
		equal(t, []string{f.abilities("bob"), f.abilities("cat"), f.abilities("")}, []string{c.bob, c.cat, c.anonymous})
		equal(t, f.abilities("ann"), "list write get bucket-acl object-acl own")
	}
	for header, want := range map[string]string{
		"X-Amz-Acl: open": "InvalidArgument", "X-Amz-Grant-Read: id=eve": "InvalidArgument", "X-Amz-Grant-Read: bob": "InvalidArgument",
		"X-Amz-Grant-Read: uri=AllUsers": "InvalidArgument", "X-Amz-Grant-Read: emailAddress=a@b": "UnresolvableGrantByEmailAddress",
		"X-Amz-Grant-Read: " + strings.Repeat("id=bob,", maxGrants) + "id=bob": "MalformedACLError", "Accept: none": "MalformedACLError",
	} {
		equal(t, f.do("PUT /box?acl", "", header).code, want)
	}

	// A new object does not inherit the ACL of the one that it replaces.
	f.put("k", "public", withHeader(headerCannedACL, "public-read"))
	equal(t, f.send(f.request("", "GET /box/k?response-content-type=text/html", "")).code, "InvalidRequest")
	f.put("k", "private")
	equal(t, f.abilities(""), "")
}

func TestACLDocuments(t *testing.T) {
	f := start(t)
	read := func() (lines []string) {
		for _, g := range must(f.GetBucketAcl(ctx, &s3.GetBucketAclInput{Bucket: box})).Grants {
			lines = append(lines, fmt.Sprint(g.Grantee.Type, " ", aws.ToString(g.Grantee.ID), aws.ToString(g.Grantee.URI), " ", g.Permission))
		}
		return lines
	}
	write := func(grants ...types.Grant) string {
		return code(f.PutBucketAcl(ctx, &s3.PutBucketAclInput{Bucket: box, AccessControlPolicy: &types.AccessControlPolicy{Grants: grants}}))
	}
	bob := &types.Grantee{Type: "CanonicalUser", ID: new("bob")}
	everyone := &types.Grantee{Type: "Group", URI: new(groupURIPrefix + groupEveryone)}
	equal(t, read(), []string{"CanonicalUser ann FULL_CONTROL"})
	equal(t, write(types.Grant{Grantee: bob, Permission: "WRITE"}, types.Grant{Grantee: everyone, Permission: "READ"}), "OK")
	equal(t, write(types.Grant{Grantee: bob, Permission: "OWNER"}), "MalformedACLError")
	equal(t, read(), []string{"CanonicalUser bob WRITE", "Group " + *everyone.URI + " READ"})
	equal(t, write(), "OK")
	equal(t, read(), nil)
}

func TestWhatAWriterCannotDo(t *testing.T) {
	f := start(t)
	f.setVersioning("Enabled")
	version := *f.put("k", "secret").VersionId
	id := *f.begin("k", "", "").id
	equal(t, f.do("PUT /box?acl", "", "X-Amz-Grant-Write: id=bob").code, "OK")
	bob := func(line string, headers ...string) string {
		return f.send(f.request("bob", line, "", headers...)).code
	}
	equal(t, bob("PUT /box/stolen", headerCopySource+": box/k"), "AccessDenied")
	equal(t, bob("PUT /box/k?acl", "X-Amz-Acl: public-read"), "AccessDenied")
	equal(t, bob("PUT /box/k?partNumber=1&uploadId="+id), "AccessDenied")
	equal(t, bob("DELETE /box/k?uploadId="+id), "AccessDenied")
	equal(t, bob("DELETE /box/k?versionId="+version), "AccessDenied")
	equal(t, bob("DELETE /box"), "AccessDenied")
	equal(t, bob("DELETE /box/k"), "OK")
	equal(t, f.do("GET /box/k?versionId="+version, "").body, "secret")

	// What a writer puts, both the writer and the bucket's owner can read.
	equal(t, bob("PUT /box/bobs"), "OK")
	equal(t, bob("GET /box/bobs"), "OK")
	equal(t, f.do("GET /box/bobs", "").code, "OK")
}
