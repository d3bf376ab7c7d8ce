package objstore

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/varve-storage/varve/internal/fileset"
)

// maxSavedFlaws bounds the flaws of the last check that a closed bucket remembers.
const maxSavedFlaws = 100

// summary describes a closed bucket, from its manifest alone.
type summary struct {
	info                   BucketInfo
	scrubbed               time.Time
	liveBytes, storedBytes int64
	figures
	// clean is unset after a crash, when the bytes may be out of date. counted is unset then
	// too, and also if the figures were never saved.
	clean, counted bool
}

// figures is what a bucket saves when it is closed, because only its index or its last
// report has it.
type figures struct {
	Objects     int64       `json:"objects,omitempty"`
	Uploads     int64       `json:"uploads,omitempty"`
	UploadTimes uploadTimes `json:"upload_times,omitzero"`
	Check       savedCheck  `json:"check,omitzero"`
}

// savedCheck is the report of a check that found all data readable.
type savedCheck struct {
	Time         time.Time `json:"time"`
	CheckedBytes int64     `json:"checked_bytes"`
	Flaws        []string  `json:"flaws,omitempty"`
}

// report returns what is known of the check that the manifest's description gives the time of.
func (c savedCheck) report(scrubbed time.Time) Report {
	if !c.Time.Equal(scrubbed) {
		return Report{Time: scrubbed}
	}
	return Report{Time: scrubbed, CheckedBytes: c.CheckedBytes, Flaws: c.Flaws}
}

func (s summary) LastScrub() time.Time { return cmp.Or(s.scrubbed, s.info.Created) }

func (s summary) Incomplete() bool { return !s.counted }

func summarize(name string, manifest fileset.Peeked) (summary, error) {
	info, described, err := parseDescription(name, manifest.Meta, manifest.Replicas)
	s := summary{info: info, scrubbed: described.Scrubbed, liveBytes: manifest.LiveBytes, storedBytes: manifest.StoredBytes, clean: manifest.Clean}
	saved := manifest.Summary != nil && json.Unmarshal(manifest.Summary, &s.figures) == nil
	s.counted = s.clean && (saved || s.storedBytes == 0)
	return s, err
}

// encodeFigures returns nil for a bucket that has no files, and has not been checked.
func (b *bucket) encodeFigures() (json.RawMessage, error) {
	x := b.index.Load()
	f := figures{Objects: x.objects, Uploads: int64(x.uploads.Len()), UploadTimes: x.uploadTimes()}
	if last := b.lastCheck.Load(); last.OK() && (last.CheckedBytes > 0 || len(last.Flaws) > 0) {
		f.Check = savedCheck{last.Time.UTC(), last.CheckedBytes, last.Flaws[:min(len(last.Flaws), maxSavedFlaws)]}
	} else if b.set.StoredBytes() == 0 {
		return nil, nil
	}
	return json.Marshal(f)
}
