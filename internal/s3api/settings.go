package s3api

import (
	"encoding/xml"
	"net/http"
)

// setting is a bucket setting of Amazon's that Varve does not have. It cannot be put,
// so it always gets Amazon's answer for a bucket on which it was never set.
type setting struct {
	name string
	// A GET gives the error with the code absent, or else the document root with content.
	absent, root, content string
	deletable             bool
	// byID is for a setting of which a bucket can have many. root is their empty list.
	byID bool
}

const emptyList = "<IsTruncated>false</IsTruncated>"

var settings = []setting{
	{name: "cors", absent: "NoSuchCORSConfiguration", deletable: true},
	{name: "encryption", absent: "ServerSideEncryptionConfigurationNotFoundError", deletable: true},
	{name: "lifecycle", absent: "NoSuchLifecycleConfiguration", deletable: true},
	{name: "metadataConfiguration", absent: "MetadataConfigurationNotFound", deletable: true},
	{name: "metadataTable", absent: "MetadataTableConfigurationNotFound", deletable: true},
	{name: "object-lock", absent: "ObjectLockConfigurationNotFoundError"},
	{name: "ownershipControls", absent: "OwnershipControlsNotFoundError", deletable: true},
	{name: "policy", absent: "NoSuchBucketPolicy", deletable: true},
	{name: "policyStatus", absent: "NoSuchBucketPolicy"},
	{name: "publicAccessBlock", absent: "NoSuchPublicAccessBlockConfiguration", deletable: true},
	{name: "replication", absent: "ReplicationConfigurationNotFoundError", deletable: true},
	{name: "website", absent: "NoSuchWebsiteConfiguration", deletable: true},

	{name: "abac", root: "AbacStatus", content: "<Status>Disabled</Status>"},
	{name: "accelerate", root: "AccelerateConfiguration"},
	{name: "default-storage-class", root: "DefaultStorageClassConfiguration", content: "<DefaultStorageClass>STANDARD</DefaultStorageClass>"},
	{name: "logging", root: "BucketLoggingStatus"},
	{name: "notification", root: "NotificationConfiguration"},
	{name: "requestPayment", root: "RequestPaymentConfiguration", content: "<Payer>BucketOwner</Payer>"},

	{name: "analytics", root: "ListBucketAnalyticsConfigurationResult", content: emptyList, deletable: true, byID: true},
	{name: "intelligent-tiering", root: "ListBucketIntelligentTieringConfigurationsOutput", content: emptyList, deletable: true, byID: true},
	{name: "inventory", root: "ListInventoryConfigurationsResult", content: emptyList, deletable: true, byID: true},
	{name: "metrics", root: "ListMetricsConfigurationsResult", content: emptyList, deletable: true, byID: true},
}

func settingNames() (names []string) {
	for _, s := range settings {
		names = append(names, s.name)
	}
	return names
}

func settingOperations() (ops []operation) {
	for _, s := range settings {
		ops = append(ops, operation{level: onBucket, method: http.MethodGet, selector: s.name, needs: permOwner, serve: s.get})
		if s.deletable {
			ops = append(ops, operation{level: onBucket, method: http.MethodDelete, selector: s.name, needs: permOwner, serve: s.delete})
		}
	}
	return ops
}

func (s setting) get(r *request) error {
	switch {
	case s.absent != "":
		return newError(http.StatusNotFound, s.absent, "The bucket has no "+s.name+" setting.").with("BucketName", r.bucketName)
	case s.byID && r.query.Has("id"):
		return errNoSuchConfiguration
	}
	return r.reply(struct {
		XMLName xml.Name
		namespace
		Content string `xml:",innerxml"`
	}{XMLName: xml.Name{Local: s.root}, Content: s.content})
}

func (s setting) delete(r *request) error {
	if s.byID {
		return errNoSuchConfiguration
	}
	return r.replyEmpty(http.StatusNoContent, nil)
}

// getObjectLock answers for an object's retention and for its legal hold. Clients
// recognize this answer of Amazon's by its words, as its code is a general one.
func (r *request) getObjectLock() error {
	if _, err := r.statObject(permRead); err != nil {
		return err
	}
	return errInvalidRequest.because("Bucket is missing Object Lock Configuration")
}

// refusePreflight answers a browser's OPTIONS as for a bucket without CORS rules.
func (r *request) refusePreflight() error {
	if r.header("Origin") == "" {
		return newError(http.StatusBadRequest, "BadRequest", "OPTIONS needs an Origin header.")
	}
	return newError(http.StatusForbidden, "AccessForbidden", "The bucket has no CORS rules: Varve does not implement them.").
		with("Method", r.header("Access-Control-Request-Method")).with("ResourceType", "BUCKET")
}
