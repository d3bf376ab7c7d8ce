package s3api

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/varve-storage/varve/internal/forwarded"
)

// verifyAsSent is for a signature that does not match the request as it arrived. It
// tries the other forms, at most 72, that the same request may have had when it was
// signed, and explains the mismatch if none is right.
func (r *request) verifyAsSent(s *signatureV4, claimed string, arrived canonicalRequest) error {
	forms := []canonicalRequest{arrived}
	vary := func(change func(canonicalRequest) canonicalRequest) {
		for _, form := range forms {
			forms = append(forms, change(form))
		}
	}
	if path := r.in.URL.EscapedPath(); path != arrived.path {
		// Some clients sign the path as they sent it. Both forms mean the same key.
		vary(func(c canonicalRequest) canonicalRequest { c.path = path; return c })
	}
	if r.presigned && arrived.payloadHash != unsignedPayload {
		// The hash is also signed as a header or a parameter, so some signers leave it out here.
		vary(func(c canonicalRequest) canonicalRequest { c.payloadHash = unsignedPayload; return c })
	}
	if slices.Contains(arrived.names, "accept-encoding") {
		// The Go SDK signs this value, and CDNs replace it. Varve never reads it.
		vary(func(c canonicalRequest) canonicalRequest { return c.withHeader("accept-encoding", "identity") })
	}
	for _, host := range forwarded.Hosts(r.in) {
		for _, form := range forms {
			if !s.accepts(claimed, s.requestToSign(form.withHeader("host", host))) {
				continue
			}
			// Any client can claim a host, so a signature that was made for another bucket
			// or another server must not pass.
			const moved = "The request was signed for the host %q but arrived for %q"
			switch {
			case !r.addressesAlike(host):
				return s.mismatch(claimed, arrived).because(
					moved+", which does not name the same bucket: have the proxy pass the Host header on unchanged.", host, r.in.Host)
			case !r.isOwnHost(host):
				return s.mismatch(claimed, arrived).because(
					moved+": have the proxy pass the Host header on unchanged, or serve with --s3-domain %s.", host, r.in.Host, hostName(host))
			}
			return nil
		}
	}
	for i, name := range arrived.names {
		if arrived.values[i] == "" && !r.hasHeader(http.CanonicalHeaderKey(name)) {
			return s.mismatch(claimed, arrived).because("The header %.64q was signed but did not arrive: send it, and check that no proxy removes it.", name)
		}
	}
	return s.mismatch(claimed, arrived).because(
		"The signature is wrong: check the secret key, and that the request was signed for the host %q. A proxy must pass the Host header, the path and the signed headers on unchanged.", r.in.Host)
}

func (s *signatureV4) mismatch(claimed string, c canonicalRequest) *apiError {
	return errSignatureMismatch.ofSignature(s.accessKey, string(s.requestToSign(c)), claimed).withBytes("CanonicalRequest", string(c.text()))
}

// ofSignature adds what the server signed, for the client to compare with its own.
func (e *apiError) ofSignature(accessKey, stringToSign, claimed string) *apiError {
	return e.with("AWSAccessKeyId", accessKey).withBytes("StringToSign", stringToSign).with("SignatureProvided", claimed)
}

func (e *apiError) withBytes(name, text string) *apiError {
	return e.with(name, text).with(name+"Bytes", fmt.Sprintf("% x", text))
}
