package admin

import (
	"fmt"
	"net/http"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/objstore"
	"github.com/varve-storage/varve/volume"
)

func describeRanges(ranges []volume.Range) []client.Range {
	described := []client.Range{}
	for _, r := range ranges {
		described = append(described, client.Range{OffsetBytes: r.Offset, LengthBytes: r.Length})
	}
	return described
}

// DescribeCheck gives a volume's report as the API does.
func DescribeCheck(report volume.Report) client.Check {
	check := client.Check{
		Time: report.Time, CheckedBytes: report.CheckedBytes, Damaged: []client.Damage{},
		Lost: append([]string{}, report.Lost...), Flaws: append([]string{}, report.Flaws...),
	}
	for _, d := range report.Damaged {
		check.Damaged = append(check.Damaged, client.Damage{Name: d.Name, Ranges: describeRanges(d.Ranges)})
	}
	return check
}

func (a *api) checkVolume(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("name")
	if _, err := a.Catalog.Info(name); err != nil {
		return err
	}
	stream(a, w, func(progress func(done, total int64)) (client.Check, error) {
		report, err := a.Catalog.Check(r.Context(), name, progress)
		return DescribeCheck(report), err
	})
	return nil
}

// DescribeBucketCheck gives a bucket's report as the API does.
func DescribeBucketCheck(report objstore.Report) client.Check {
	check := DescribeCheck(volume.Report{Time: report.Time, CheckedBytes: report.CheckedBytes, Lost: report.Lost, Flaws: report.Flaws})
	for _, d := range report.Damaged {
		check.Damaged = append(check.Damaged, client.Damage{Name: d.String(), Ranges: []client.Range{}})
	}
	if report.Unlisted > 0 {
		check.Lost = append(check.Lost, fmt.Sprintf("%d more are damaged", report.Unlisted))
	}
	return check
}

// ownBucket returns nil if the request's bucket is on this server, even if it is too damaged to
// open. Otherwise its error has the request forwarded or refused.
func (a *api) ownBucket(r *http.Request) error {
	if err := a.unlessElsewhere(r); err != nil {
		return err
	}
	_, err := a.bucketStatus(r)
	return err
}

func (a *api) checkBucket(w http.ResponseWriter, r *http.Request) error {
	if err := a.ownBucket(r); err != nil {
		return err
	}
	stream(a, w, func(progress func(done, total int64)) (client.Check, error) {
		report, err := a.Buckets.Check(r.Context(), r.PathValue("name"), progress)
		return DescribeBucketCheck(report), err
	})
	return nil
}

func (a *api) discardBucket(w http.ResponseWriter, r *http.Request) error {
	err := a.ownBucket(r)
	if err == nil {
		err = a.Buckets.DeleteDamaged(r.Context(), r.PathValue("name"))
	}
	if err == nil {
		a.record(r, "deleted a damaged bucket", "bucket", r.PathValue("name"))
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// DescribeUsersCheck gives a report on the list of users as the API does.
func DescribeUsersCheck(report users.Report) client.Check {
	return DescribeCheck(volume.Report{Time: report.Time, CheckedBytes: report.CheckedBytes, Lost: report.Lost, Flaws: report.Flaws})
}

func (a *api) checkUsers(w http.ResponseWriter, r *http.Request) error {
	stream(a, w, func(func(done, total int64)) (client.Check, error) {
		report, err := a.Users.Check(r.Context())
		return DescribeUsersCheck(report), err
	})
	return nil
}
