package s3api

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"net/http"
	"strings"

	"github.com/varve-storage/varve/objstore"
)

const (
	headerCannedACL = "X-Amz-Acl"
	groupURIPrefix  = "http://acs.amazonaws.com/groups/global/"
	maxGrants       = 100
)

var grantHeaders = []struct {
	header     string
	permission permission
}{
	{"X-Amz-Grant-Read", permRead},
	{"X-Amz-Grant-Write", permWrite},
	{"X-Amz-Grant-Read-Acp", permReadACL},
	{"X-Amz-Grant-Write-Acp", permWriteACL},
	{"X-Amz-Grant-Full-Control", permFull},
}

// Most ACLs are private, so that one is stored as no grants at all. A list that
// really is empty is stored as noGrants, whose one element grants nothing.
var noGrants = []objstore.Grant{{}}

type aclDocument struct {
	XMLName xml.Name `xml:"AccessControlPolicy"`
	namespace
	Owner *ownerElement
	List  struct {
		Grants []grantElement `xml:"Grant"`
	} `xml:"AccessControlList"`
}

type ownerElement struct {
	ID          string
	DisplayName string
}

func newOwnerElement(name string) *ownerElement {
	name = cmp.Or(name, "(anonymous)")
	return &ownerElement{ID: formatUserID(name), DisplayName: name}
}

type grantElement struct {
	Grantee    granteeElement
	Permission permission
}

type granteeElement struct {
	// These two are only for replies. In a request, the kind of grantee follows from its child
	// elements.
	Schema string `xml:"xmlns:xsi,attr"`
	Type   string `xml:"xsi:type,attr"`

	ID           string `xml:",omitempty"`
	DisplayName  string `xml:",omitempty"`
	URI          string `xml:",omitempty"`
	EmailAddress string `xml:",omitempty"`
}

func newACLDocument(owner string, acl []objstore.Grant) aclDocument {
	document := aclDocument{Owner: newOwnerElement(owner)}
	if len(acl) == 0 {
		acl = []objstore.Grant{{Grantee: document.Owner.DisplayName, Permission: string(permFull)}}
	}
	for _, grant := range acl {
		if grant.Permission == "" {
			continue
		}
		grantee := granteeElement{Type: "CanonicalUser", ID: formatUserID(grant.Grantee), DisplayName: grant.Grantee}
		if grant.Group {
			grantee = granteeElement{Type: "Group", URI: groupURIPrefix + grant.Grantee}
		}
		grantee.Schema = "http://www.w3.org/2001/XMLSchema-instance"
		document.List.Grants = append(document.List.Grants, grantElement{grantee, permission(grant.Permission)})
	}
	return document
}

// askedACL is an ACL whose owner may not be known yet.
type askedACL struct {
	given     bool
	grants    []objstore.Grant
	withOwner bool // the owner's full control is to be added
}

func (a askedACL) of(owner string) []objstore.Grant {
	if !a.withOwner || owner == "" || len(a.grants) == 0 {
		return a.grants
	}
	return append(a.grants[:len(a.grants):len(a.grants)], objstore.Grant{Grantee: owner, Permission: string(permFull)})
}

// aclFromHeaders reads x-amz-acl or the x-amz-grant- headers.
func (r *request) aclFromHeaders() (askedACL, error) {
	var elements []grantElement
	for _, h := range grantHeaders {
		if r.header(h.header) == "" {
			continue
		}
		for item := range strings.SplitSeq(r.header(h.header), ",") {
			kind, value, _ := strings.Cut(strings.TrimSpace(item), "=")
			value = strings.Trim(value, `"`)
			element := grantElement{Permission: h.permission}
			switch strings.ToLower(kind) {
			case "id":
				element.Grantee.ID = value
			case "uri":
				element.Grantee.URI = value
			case "emailaddress":
				element.Grantee.EmailAddress = value
			default:
				return askedACL{}, r.invalidHeader(h.header, "Write each grantee as id=USER or uri=GROUP.")
			}
			elements = append(elements, element)
		}
	}
	switch canned := r.header(headerCannedACL); {
	case canned != "" && len(elements) > 0:
		return askedACL{}, errInvalidRequest.because("Give x-amz-acl or x-amz-grant- headers, not both.")
	case canned != "":
		return r.cannedACL(canned)
	case len(elements) > 0:
		return r.explicitACL(elements)
	}
	return askedACL{}, nil
}

func (r *request) cannedACL(name string) (askedACL, error) {
	acl := askedACL{given: true, withOwner: true}
	toGroup := func(group string, p permission) {
		acl.grants = append(acl.grants, objstore.Grant{Grantee: group, Group: true, Permission: string(p)})
	}
	toBucketOwner := func(p permission) {
		if r.key != "" && r.info.Owner != r.user.ID {
			acl.grants = append(acl.grants, objstore.Grant{Grantee: r.info.Owner, Permission: string(p)})
		}
	}
	switch name {
	case "private":
	case "public-read":
		toGroup(groupEveryone, permRead)
	case "public-read-write":
		toGroup(groupEveryone, permRead)
		toGroup(groupEveryone, permWrite)
	case "authenticated-read":
		toGroup(groupSignedIn, permRead)
	case "bucket-owner-read":
		toBucketOwner(permRead)
	case "bucket-owner-full-control":
		toBucketOwner(permFull)
	case "aws-exec-read", "log-delivery-write":
		return askedACL{}, errNotImplemented.because("Varve does not implement the ACL %s.", name).with("Header", "x-amz-acl")
	default:
		return askedACL{}, r.invalidHeader(headerCannedACL, "There is no canned ACL %.64q.", name)
	}
	return acl, nil
}

func (r *request) explicitACL(elements []grantElement) (askedACL, error) {
	if len(elements) == 0 {
		return askedACL{given: true, grants: noGrants}, nil
	} else if len(elements) > maxGrants {
		return askedACL{}, errMalformedACL.because("An ACL can have %d grants.", maxGrants)
	}
	acl := askedACL{given: true}
	for _, element := range elements {
		grant, err := r.resolveGrant(element)
		if err != nil {
			return askedACL{}, err
		}
		acl.grants = append(acl.grants, grant)
	}
	return acl, nil
}

func (r *request) resolveGrant(element grantElement) (objstore.Grant, error) {
	grant := objstore.Grant{Grantee: parseUserID(element.Grantee.ID), Permission: string(element.Permission)}
	switch element.Permission {
	case permRead, permWrite, permReadACL, permWriteACL, permFull:
	default:
		return grant, errMalformedACL.because("There is no permission %.64q.", element.Permission)
	}
	switch grantee := element.Grantee; {
	case grantee.ID != "" && grantee.URI == "":
		if _, found, err := r.Users.ByID(r.ctx, grant.Grantee); err != nil {
			return grant, fmt.Errorf("find a grantee: %w", err)
		} else if !found {
			return grant, invalidArgument("CanonicalUser/ID", grantee.ID, "There is no user %.64q.", grantee.ID)
		}
	case grantee.ID == "" && (grantee.URI == groupURIPrefix+groupEveryone || grantee.URI == groupURIPrefix+groupSignedIn):
		grant.Grantee, grant.Group = strings.TrimPrefix(grantee.URI, groupURIPrefix), true
	case grantee.EmailAddress != "":
		return grant, errUnresolvableEmail.with("EmailAddress", grantee.EmailAddress)
	default:
		return grant, invalidArgument("Group/URI", grantee.URI, "A grantee is a user's ID, or the URI of AllUsers or AuthenticatedUsers.")
	}
	return grant, nil
}

// readACL reads an ACL from the headers or the body, whichever has one.
func (r *request) readACL() (askedACL, error) {
	acl, err := r.aclFromHeaders()
	if err != nil {
		return acl, err
	}
	body, err := r.readBody(maxSettingsBytes)
	switch {
	case err != nil:
		return acl, err
	case acl.given && len(body) > 0:
		return acl, errInvalidRequest.because("Give the ACL in headers or in the body, not in both.")
	case acl.given:
		return acl, nil
	}
	var document aclDocument
	if decode(body, &document) != nil {
		return acl, errMalformedACL
	}
	return r.explicitACL(document.List.Grants)
}

func (r *request) getBucketACL() error {
	return r.reply(newACLDocument(r.info.Owner, r.info.ACL))
}

func (r *request) putBucketACL() error {
	acl, err := r.readACL()
	if err != nil {
		return err
	}
	return r.replyEmpty(http.StatusOK, r.bucket.Configure(r.ctx, func(info *objstore.BucketInfo) error {
		// The right may have been taken away while the body was arriving.
		if !r.mayUseBucket(*info, permWriteACL) {
			return errAccessDenied
		}
		info.ACL = acl.of(info.Owner)
		return nil
	}))
}

func (r *request) getObjectACL() error {
	object, err := r.statObject(permReadACL)
	if err != nil {
		return err
	}
	return r.reply(newACLDocument(object.Owner, object.ACL))
}

func (r *request) putObjectACL() error {
	// Reading an ACL tells which users exist, so strangers are stopped first.
	if _, err := r.statObject(permWriteACL); err != nil {
		return err
	}
	acl, err := r.readACL()
	if err != nil {
		return err
	}
	return r.replyEmpty(http.StatusOK, r.amendObject(permWriteACL, func(object *objstore.Object) error {
		object.ACL = acl.of(object.Owner)
		return nil
	}))
}
