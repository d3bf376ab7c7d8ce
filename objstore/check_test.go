package objstore

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/store/mem"
)

func TestDamageToAnyOneFileIsReported(t *testing.T) {
	s, c, b := fresh(t)
	want := map[string][]byte{}
	for i := range 9 {
		key := fmt.Sprint(i % 4)
		want[key] = noise(uint64(i), 300*(i+1))
		put(t, b, key, want[key])
		b.finishFiles()
	}
	remove(t, b, "2")
	delete(want, "2")
	if report, err := c.Check(background, "b", nil); err != nil || !report.OK() || len(report.Flaws) > 0 {
		t.Fatalf("a sound bucket gives %+v and %v", report, err)
	}
	wantError(t, c.DeleteDamaged(background, "b"), ErrBucketOpens)
	must(t, c.Close())
	for path := range s.Files() {
		for how, damage := range map[string]func([]byte) []byte{
			"flip":   func(p []byte) []byte { p[len(p)/2] ^= 1; return p },
			"cut":    func(p []byte) []byte { return p[:len(p)/2] },
			"remove": func([]byte) []byte { return nil },
		} {
			t.Run(how+" "+path, func(t *testing.T) {
				image := s.Crash()
				image.Damage(path, damage)
				checkDamagedImage(t, image, want)
			})
		}
	}
}

func checkDamagedImage(t *testing.T, image *mem.Store, want map[string][]byte) {
	dir := image.View(bucketPath("b"))
	report, _, err := check(background, dir, "b", false, nil)
	if must(t, err); report.OK() && len(report.Flaws) == 0 {
		t.Error("the check found nothing")
	}
	result, err := salvage(background, dir, "b", func(o SalvagedObject, content io.Reader) error {
		data, err := io.ReadAll(content)
		if !o.Uncertain && !bytes.Equal(data, want[o.Key]) {
			t.Errorf("salvage is sure of wrong data for %q", o.Key)
		}
		return err
	})
	if must(t, err); len(result.Lost) == 0 && int(result.Objects)+len(result.Damaged) != len(want) {
		t.Errorf("salvage gives %+v", result)
	}
	c := open(t, image, config{})
	b, err := c.Bucket(background, "b")
	if err != nil {
		wantError(t, err, datafile.ErrDamaged)
		if online, err := c.Check(background, "b", nil); err != nil || online.OK() || report.OK() {
			t.Fatalf("a bucket that does not open gives %+v and %v", online, err)
		}
		must(t, c.DeleteDamaged(background, "b"))
		create(t, c, BucketInfo{Name: "b"})
		return
	}
	_, err = b.Stat(background, "2", Latest)
	wantError(t, err, ErrNoSuchKey)
	for _, d := range report.Damaged {
		_, _, err := get(b, d.Key, Latest)
		wantError(t, err, datafile.ErrDamaged)
	}
	for key, data := range want {
		if report.OK() || report.Damaged[0].Key != key {
			expect(t, b, key, data)
		}
	}
}

func TestTheScrubNamesDamagedKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		c := open(t, s, config{ScrubInterval: time.Minute})
		put(t, create(t, c, BucketInfo{Name: "b"}), "k", noise(1, 100))
		time.Sleep(30 * time.Second)
		flip(t, s, noise(1, 100))
		time.Sleep(time.Minute)
		status, err := c.Status(background, "b")
		if got := fmt.Sprint(status.LastCheck.Damaged); err != nil || got != `["k"]` || c.Stats().ScrubbedBytes == 0 {
			t.Fatalf("got %s and %v, with %+v", got, err, c.Stats())
		}
	})
}

func TestAUsersBytesAreCountedAcrossServers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		one, two := join(t, s.Shared(), "one"), join(t, s.Shared(), "two")
		put(t, create(t, one, BucketInfo{Name: "a", Owner: "ann"}), "k", noise(1, 100))
		put(t, create(t, one, BucketInfo{Name: "b", Owner: "bob"}), "k", noise(1, 7))
		put(t, create(t, two, BucketInfo{Name: "c", Owner: "ann"}), "k", noise(1, 20))
		time.Sleep(time.Minute)
		if got, err := two.LiveBytesOf(background, "ann"); err != nil || got != 120 {
			t.Fatalf("got %d and %v, want 120", got, err)
		}
	})
}

func TestABucketsScrubGoesOnAfterACloseAndAKill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		options := config{ScrubInterval: time.Second, ScrubRate: 1024, pieceBytes: tinyPieceBytes}
		c := open(t, s, config{pieceBytes: tinyPieceBytes})
		b := create(t, c, BucketInfo{Name: "b"})
		put(t, b, "early", noise(1, 100))
		put(t, b, "long", noise(2, 60_000))
		must(t, c.Close())
		flip(t, s, noise(1, 100))
		for run := 0; ; run++ {
			c = open(t, s, options)
			time.Sleep(10 * time.Second)
			status, err := c.Status(background, "b")
			killed := s.Kill()
			if must(t, errors.Join(err, c.Close())); !status.LastCheck.Time.IsZero() {
				if got := fmt.Sprint(status.LastCheck.Damaged); run < 5 || got != `["early"]` {
					t.Fatalf("run %d: got %s", run, got)
				}
				return
			} else if run == 15 {
				t.Fatal("the pass does not end")
			}
			if run%2 == 0 {
				s = killed
			}
		}
	})
}
