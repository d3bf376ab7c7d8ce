package s3api

import (
	"math"
	"strings"

	"github.com/varve-storage/varve/objstore"
)

// span is a run of an object's bytes.
type span struct{ offset, length int64 }

// selection is what a GET asks for.
type selection struct {
	span
	partial  bool
	checksum objstore.Checksum // of exactly these bytes, if it is known
}

func (r *request) selectBytes(object *objstore.Object) (selection, error) {
	whole := selection{span: span{0, object.Size}, checksum: object.Checksum}
	if r.query.Has("partNumber") {
		if r.hasHeader("Range") {
			return whole, errInvalidRequest.because("Ask for a range or a part, not both.")
		}
		number, err := r.askedPartNumber()
		if err != nil {
			return whole, err
		}
		return selectPart(object, whole, number)
	}
	if validator := r.header("If-Range"); validator != "" &&
		validator != quotedETag(object.ETag) && validator != httpTime(object.Modified) {
		return whole, nil
	}
	s, ok := parseRange(r.header("Range"), object.Size)
	switch {
	case !ok:
		return whole, nil
	case s.length <= 0:
		return whole, errInvalidRange.with("RangeRequested", r.header("Range")).with("ActualObjectSize", object.Size)
	}
	return selection{span: s, partial: true}, nil
}

// selectPart counts the parts from 1, whatever numbers they were uploaded with.
// An object that was put whole is its own first part.
func selectPart(object *objstore.Object, whole selection, number int) (selection, error) {
	if number > max(len(object.Parts), 1) {
		return whole, errInvalidPartNumber.with("PartNumberRequested", number).with("ActualPartCount", max(len(object.Parts), 1))
	} else if len(object.Parts) == 0 {
		whole.partial = whole.length > 0
		return whole, nil
	}
	part := object.Parts[number-1]
	s := selection{span: span{0, part.Size}, partial: part.Size > 0, checksum: part.Checksum}
	for _, earlier := range object.Parts[:number-1] {
		s.offset += earlier.Size
	}
	return s, nil
}

// parseRange reports false for anything but one range of bytes; HTTP lets a
// server answer those with the whole object. The span is clipped to the
// object, so its length is not positive if it lies outside.
func parseRange(header string, size int64) (span, bool) {
	spec, isBytes := strings.CutPrefix(header, "bytes=")
	from, to, hasDash := strings.Cut(spec, "-")
	if !isBytes || !hasDash {
		return span{}, false
	}
	first, hasFirst := parsePosition(from)
	last, hasLast := parsePosition(to)
	switch {
	case from == "" && hasLast:
		return span{size - min(last, size), min(last, size)}, true
	case hasFirst && to == "":
		return span{first, size - first}, true
	case hasFirst && hasLast && first <= last:
		return span{first, min(last, size-1) + 1 - first}, true
	}
	return span{}, false
}

// parsePosition takes a number that overflows as beyond any object's end.
func parsePosition(text string) (int64, bool) {
	if text == "" || strings.Trim(text, "0123456789") != "" {
		return 0, false
	} else if n, ok := parseCount(text); ok {
		return n, true
	}
	return math.MaxInt64, true
}

// parseCopyRange reads bytes=FIRST-LAST, the only form that a copy takes.
func parseCopyRange(header string) (span, error) {
	spec, isBytes := strings.CutPrefix(header, "bytes=")
	from, to, _ := strings.Cut(spec, "-")
	first, hasFirst := parseCount(from)
	last, hasLast := parseCount(to)
	if !isBytes || !hasFirst || !hasLast || first > last {
		return span{}, invalidArgument("x-amz-copy-source-range", header, "Write x-amz-copy-source-range as bytes=FIRST-LAST.")
	} else if last-first >= maxPayloadBytes {
		return span{}, errEntityTooLarge.with("ProposedSize", uint64(last-first)+1)
	}
	return span{first, last - first + 1}, nil
}
