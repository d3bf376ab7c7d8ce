package s3api

import (
	"encoding/xml"
	"net/http"

	"github.com/varve-storage/varve/objstore"
)

const maxKeysPerDelete = 1000

type deletionElement struct {
	Key       string
	VersionID *string `xml:"VersionId"`
	deleteConditions
}

func (r *request) newDeletion(asked deletionElement) (objstore.Deletion, error) {
	deletion := objstore.Deletion{Key: asked.Key, Owner: r.user.ID}
	err := checkKey(asked.Key)
	if err != nil {
		return deletion, err
	}
	if asked.VersionID != nil {
		if deletion.Version, err = parseVersion("versionId", *asked.VersionID); err != nil {
			return deletion, err
		}
	}
	condition, err := asked.condition()
	if version := deletion.Version; version != objstore.Latest && !r.actsFor(r.info.Owner) {
		condition = r.unlessKept(version, condition)
	}
	deletion.Condition = r.whileWriter(condition)
	return deletion, err
}

// unlessKept stops a user who may only write from removing a version, since versions are kept so
// that writes can be undone. It is checked at the commit, because versioning may have been enabled
// since the request began.
func (r *request) unlessKept(version objstore.VersionID, also objstore.Condition) objstore.Condition {
	return func(current *objstore.ObjectInfo) error {
		if visibleVersion(r.bucket.Info(), version) != "" {
			return errAccessDenied
		} else if also != nil {
			return also(current)
		}
		return nil
	}
}

func (r *request) deleteObject() error {
	asked := deletionElement{Key: r.key, deleteConditions: r.askedDeleteConditions()}
	if r.query.Has("versionId") {
		asked.VersionID = new(r.query.Get("versionId"))
	}
	deletion, err := r.newDeletion(asked)
	if err != nil {
		return err
	}
	outcomes, err := r.bucket.Delete(r.ctx, []objstore.Deletion{deletion})
	if err != nil {
		return err
	}
	outcome := outcomes[0]
	if outcome.Err != nil {
		return outcome.Err
	}
	if outcome.DeleteMarker {
		r.out.Header().Set(headerDeleteMarker, "true")
	}
	if outcome.Version != objstore.Latest {
		r.setVersionHeader(r.out.Header(), outcome.Version)
	}
	return r.replyEmpty(http.StatusNoContent, nil)
}

type outcomeElement struct {
	Key           keyText
	VersionID     *string `xml:"VersionId"`
	DeleteMarker  bool    `xml:",omitempty"`
	MarkerVersion string  `xml:"DeleteMarkerVersionId,omitempty"`
	Code          string  `xml:",omitempty"`
	Message       string  `xml:",omitempty"`
}

type deletedDocument struct {
	XMLName xml.Name `xml:"DeleteResult"`
	namespace
	Deleted []outcomeElement
	Error   []outcomeElement
}

func (r *request) deleteObjects() error {
	var asked struct {
		XMLName xml.Name `xml:"Delete"`
		Object  []deletionElement
		Quiet   bool
	}
	if err := r.readDocument(maxListBytes, &asked); err != nil {
		return err
	} else if len(asked.Object) == 0 || len(asked.Object) > maxKeysPerDelete {
		return errMalformedXML.because("A request can delete 1 to %d keys.", maxKeysPerDelete)
	}
	var document deletedDocument
	refuse := func(item deletionElement, err error) {
		refusal := r.explain(err)
		document.Error = append(document.Error,
			outcomeElement{Key: keyText(item.Key), VersionID: item.VersionID, Code: refusal.code, Message: refusal.message})
	}
	var accepted []deletionElement
	var deletions []objstore.Deletion
	for _, item := range asked.Object {
		if item.VersionID != nil && *item.VersionID == "" {
			item.VersionID = nil // some clients write every element that they know
		}
		if deletion, err := r.newDeletion(item); err != nil {
			refuse(item, err)
		} else {
			accepted, deletions = append(accepted, item), append(deletions, deletion)
		}
	}
	outcomes, err := r.bucket.Delete(r.ctx, deletions)
	if err != nil {
		return err
	}
	for i, outcome := range outcomes {
		item := accepted[i]
		if outcome.Err != nil {
			refuse(item, outcome.Err)
		} else if !asked.Quiet {
			element := outcomeElement{Key: keyText(item.Key), VersionID: item.VersionID, DeleteMarker: outcome.DeleteMarker}
			if outcome.DeleteMarker {
				element.MarkerVersion = formatVersion(outcome.Version)
			}
			document.Deleted = append(document.Deleted, element)
		}
	}
	return r.reply(document)
}
