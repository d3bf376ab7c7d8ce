package objstore

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/clock/clocktest"
	"github.com/varve-storage/varve/internal/store/mem"
)

// useClock has a catalog that has just been opened go by a machine's clock.
func useClock(b *Bucket, m *clocktest.Machine) {
	c := &b.catalog.clock
	c.mu.Lock()
	defer c.mu.Unlock()
	c.read, c.last.Boot = m.Now, ""
	c.observe()
}

func TestStepsOfTheClockExpireNoUploadEarlyAndKeepNoneForEver(t *testing.T) {
	const expiry, years = 10 * time.Minute, 20 * 365 * 24 * time.Hour
	for _, step := range []time.Duration{time.Hour, -time.Hour, years, -years} {
		// The clock is this far ahead when the upload starts, for a while after, and from then on.
		for _, ahead := range [][3]time.Duration{{0, step, 0}, {0, step, step}, {step, 0, 0}} {
			t.Run(fmt.Sprint(ahead), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					s := mem.New(1)
					options := tiny
					options.UploadExpiry = expiry
					b := create(t, open(t, s, options), BucketInfo{Name: "b"})
					machine := clocktest.Boot(0)
					useClock(b, machine)
					time.Sleep(2 * expiry)
					machine.Set(ahead[0])
					id, _ := startUpload(t, b, "k", noise(1, 100))
					machine.Set(ahead[1])
					time.Sleep(3 * time.Minute)
					machine.Set(ahead[2])
					time.Sleep(expiry - 3*time.Minute - time.Second)
					_, err := b.Upload(background, "k", id)
					must(t, err)
					time.Sleep(5 * time.Minute)
					_, err = b.Upload(background, "k", id)
					wantError(t, err, ErrNoSuchUpload)
				})
			})
		}
	}
}

func TestAServerThatStartsWithAWrongClockKeepsItsUploads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, _, b := fresh(t)
		id, _ := startUpload(t, b, "k", noise(1, 100))
		machine := clocktest.Boot(365 * 24 * time.Hour)
		useClock(b, machine)
		time.Sleep(clockTrial / 2)
		machine.Set(0)
		time.Sleep(clockTrial)
		_, err := b.Upload(background, "k", id)
		must(t, err)
	})
}
