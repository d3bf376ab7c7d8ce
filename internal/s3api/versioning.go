package s3api

import (
	"encoding/xml"
	"net/http"
	"slices"

	"github.com/varve-storage/varve/internal/objectid"
	"github.com/varve-storage/varve/objstore"
)

var versioningNames = []string{
	objstore.Unversioned:         "",
	objstore.VersioningEnabled:   "Enabled",
	objstore.VersioningSuspended: "Suspended",
}

type versioningDocument struct {
	XMLName xml.Name `xml:"VersioningConfiguration"`
	namespace
	Status    string `xml:",omitempty"`
	MfaDelete string `xml:",omitempty"`
}

func (r *request) getVersioning() error {
	return r.reply(versioningDocument{Status: versioningNames[r.info.Versioning]})
}

func (r *request) putVersioning() error {
	var document versioningDocument
	if err := r.readDocument(maxSettingsBytes, &document); err != nil {
		return err
	}
	state := slices.Index(versioningNames, document.Status)
	switch {
	case document.MfaDelete != "" && document.MfaDelete != "Disabled":
		return errNotImplemented.because("Varve does not implement MFA delete.")
	case state <= int(objstore.Unversioned):
		return errIllegalVersioning
	case r.info.ContentAddressed:
		return errInvalidBucketState
	}
	return r.replyEmpty(http.StatusOK, r.bucket.Configure(r.ctx, func(info *objstore.BucketInfo) error {
		info.Versioning = objstore.Versioning(state)
		return nil
	}))
}

func formatVersion(version objstore.VersionID) string {
	if version == objstore.NullVersion {
		return "null"
	}
	return objectid.Format(version)
}

// parseVersion reads the value of the named argument.
func parseVersion(name, text string) (objstore.VersionID, error) {
	if text == "null" {
		return objstore.NullVersion, nil
	}
	id, ok := objectid.Parse[objstore.VersionID](text)
	if !ok || id == objstore.NullVersion {
		return 0, invalidArgument(name, text, "That is not a version ID.")
	}
	return id, nil
}

func (r *request) askedVersion() (objstore.VersionID, error) {
	if !r.query.Has("versionId") {
		return objstore.Latest, nil
	}
	return parseVersion("versionId", r.query.Get("versionId"))
}

// visibleVersion is empty for a bucket that has never kept versions.
func visibleVersion(bucket objstore.BucketInfo, version objstore.VersionID) string {
	if bucket.Versioning == objstore.Unversioned && version == objstore.NullVersion {
		return ""
	}
	return formatVersion(version)
}

func (r *request) setVersionHeader(h http.Header, version objstore.VersionID) {
	setHeaderUnlessEmpty(h, headerVersionID, visibleVersion(r.info, version))
}

// setNewVersionHeader is for a write, whose reply never names the null version.
func setNewVersionHeader(h http.Header, version objstore.VersionID) {
	if version != objstore.NullVersion {
		h.Set(headerVersionID, formatVersion(version))
	}
}
