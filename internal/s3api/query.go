package s3api

import (
	"net/url"
	"slices"
	"strings"
)

// parseQuery reads a query as S3 does, where a semicolon is text. What has a bad
// escape is kept as it is and named in garbled, since it may well be a parameter
// that nothing reads.
func parseQuery(text string) (query url.Values, garbled map[string]bool) {
	if text == "" {
		return nil, nil
	}
	query, garbled = url.Values{}, map[string]bool{}
	for pair := range strings.SplitSeq(text, "&") {
		if pair == "" {
			continue
		}
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, err := url.QueryUnescape(rawName)
		if err != nil {
			name, garbled[rawName] = rawName, true
		}
		value, err := url.QueryUnescape(rawValue)
		if err != nil {
			value, garbled[name] = rawValue, true
		}
		query.Add(name, value)
	}
	return query, garbled
}

// subresources are the parameters with which Amazon's API names an operation,
// whatever their values.
var subresources = map[level][]string{
	onObject: {"acl", "annotation", "attributes", "legal-hold", "retention", "tagging", "torrent", "uploadId", "uploads"},
	onBucket: append(settingNames(), "acl", "delete", "list-type", "location", "session", "tagging", "uploads", "versioning", "versions"),
}

// writeParams make a write mean something else. They are refused in any spelling by a
// write that does not take them, so that DELETE ?version-id=X cannot remove the latest
// version.
var writeParams = func() map[string]bool {
	names := map[string]bool{}
	for _, name := range slices.Concat(subresources[onObject], subresources[onBucket], []string{
		"annotationName", "metadataAnnotationTable", "metadataInventoryTable", "metadataJournalTable",
		"partNumber", "renameObject", "restore", "select", "versionId",
	}) {
		names[plainSpelling(name)] = true
	}
	return names
}()

var withoutSeparators = strings.NewReplacer("-", "", "_", "")

func plainSpelling(name string) string { return withoutSeparators.Replace(strings.ToLower(name)) }

// checkParameters refuses a parameter that may name another operation than op, and
// one that op would read but that is ambiguous. All others are ignored, as links,
// caches and trackers add their own.
func (r *request) checkParameters(op *operation) error {
	for name, values := range r.query {
		switch taken := name != "" && name == op.selector || slices.Contains(op.params, name); {
		case taken && r.garbled[name]:
			return errInvalidURI
		case taken && len(values) > 1:
			return invalidArgument(name, values[1], "The parameter %s is given more than once.", name)
		case !taken && op.mayBeSubresource(name, values):
			return errNotImplemented.because("Varve does not implement the parameter %.64q here.", name)
		}
	}
	return nil
}

// mayBeSubresource classifies a parameter that op does not take. A read that is mistaken
// for another does no harm, so only Amazon's own names count. A write could: DELETE
// /bucket?notInventedYet must not delete the bucket. There any word without a value
// counts too, which is the form that every subresource has.
func (op *operation) mayBeSubresource(name string, values []string) bool {
	switch {
	case op.reads():
		return slices.Contains(subresources[op.level], name)
	case writeParams[plainSpelling(name)]:
		return true
	case hasPrefixFold(name, "x-"), isHoistable(name):
		return false
	}
	return slices.Contains(values, "") && strings.ContainsFunc(name, func(c rune) bool { return c > '9' && c != '_' })
}
