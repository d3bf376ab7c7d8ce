package s3api

import (
	"slices"
	"strings"
)

// knownHeaders are the x-amz- and x-varve- headers that are acted on where they apply.
var knownHeaders = func() map[string]bool {
	known := map[string]bool{}
	for _, name := range []string{
		headerContentSHA256, headerDate, headerDecodedLength, headerTrailer, headerExpectedOwner,
		headerStorageClass, headerChecksumMode, headerChecksumType, headerAlgorithm, headerSDKAlgorithm,
		headerCannedACL, headerTagging, headerObjectSize, headerAttributes, headerMaxParts, headerPartMarker,
		headerCopySource, headerCopyRange, headerSourceOwner, headerMetadataDirective, headerTaggingDirective,
		headerRedirect, headerReplicas, headerContentAddressed, headerForwarded, headerCopyTags,
	} {
		known[name] = true
	}
	for _, name := range readConditions {
		known[copyConditionPrefix+name] = true
	}
	for _, grant := range grantHeaders {
		known[grant.header] = true
	}
	for _, algorithm := range algorithms {
		known[algorithm.header] = true
	}
	return known
}()

// guaranteePrefixes start the headers that ask for a guarantee: encryption, retention,
// a checksum, a condition, an append, or who has access. Those that are not among
// knownHeaders are refused. Any other unknown header is ignored.
var guaranteePrefixes = []string{
	"X-Amz-Server-Side-Encryption", "X-Amz-Object-Lock-", "X-Amz-Bucket-Object-Lock-", "X-Amz-Checksum-",
	"X-Amz-If-", "X-Amz-Object-If-", copyConditionPrefix, "X-Amz-Rename-Source", "X-Amz-Write-Offset-",
	"X-Amz-Grant-", "X-Amz-Object-Ownership", "X-Amz-Bucket-Namespace", varvePrefix,
}

// waivers are the values with which such a header asks for what Varve does anyway.
var waivers = map[string]string{
	"X-Amz-Bucket-Namespace":                          "global",
	"X-Amz-Bucket-Object-Lock-Enabled":                "false",
	"X-Amz-Object-Lock-Event-Hold":                    "OFF",
	"X-Amz-Object-Lock-Legal-Hold":                    "OFF",
	"X-Amz-Object-Ownership":                          "ObjectWriter",
	"X-Amz-Server-Side-Encryption-Bucket-Key-Enabled": "false",
}

func asksForGuarantee(name string) bool {
	return slices.ContainsFunc(guaranteePrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// mustBeSigned is true of the extension headers that can change the outcome of a
// request. A CDN may add others, such as x-amz-cf-id, after the client has signed.
func mustBeSigned(name string) bool {
	if !isExtension(name) || name == headerContentSHA256 || name == headerForwarded {
		return false
	}
	return knownHeaders[name] || strings.HasPrefix(name, metadataPrefix) || asksForGuarantee(name)
}

// checkHeaders refuses a request for a guarantee that op would not give.
func (r *request) checkHeaders(op *operation) error {
	for name := range r.headers {
		if !op.takesHeader(name, r.header(name)) {
			shown := name
			if isExtension(name) {
				shown = strings.ToLower(name)
			}
			return errNotImplemented.because("Varve does not implement the header %.64q here, or not with that value.", shown).with("Header", shown)
		}
	}
	return nil
}

func (op *operation) takesHeader(name, value string) bool {
	switch name {
	case "If-Match", "If-None-Match", "If-Unmodified-Since", "Content-Range", headerIfMatchSize, headerIfMatchTime:
		return op.reads() || slices.Contains(op.conditions, name)
	}
	return !isExtension(name) || knownHeaders[name] || !asksForGuarantee(name) || value == "" || strings.EqualFold(value, waivers[name])
}
