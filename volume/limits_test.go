package volume

import (
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/store/mem"
)

func TestTheWaitingWritesOfAClosedHandleDelayNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := open(t, mem.New(1))
		defer closeCatalog(t, c)
		old, data := create(t, c, "v", pieceBytes), fill(1, pieceBytes)
		must(t, c.Configure("v", Settings{BandwidthBytesPerSecond: new(int64(pieceBytes))}))
		write(t, old, data, 0) // which uses up the burst
		var waiting sync.WaitGroup
		for range 50 {
			waiting.Go(func() {
				if _, err := old.WriteAt(data, 0); !errors.Is(err, ErrClosed) {
					t.Errorf("a waiting write gave %v", err)
				}
			})
		}
		synctest.Wait()
		must(t, old.Close())
		waiting.Wait()
		start := time.Now()
		if write(t, attach(t, c, "v"), data, 0); time.Since(start) > time.Second {
			t.Errorf("a second's worth of data took %v", time.Since(start))
		}
	})
}

func TestNoRequestPassesThoseThatWaitForTheLimits(t *testing.T) {
	var o openVolume
	o.setLimits(Limits{IOPS: 1000})
	limits, try := o.throttle.Load(), func() bool { return true }
	limits.front <- struct{}{}
	if limits.tryWithin(1, try) {
		t.Error("a request went ahead of one that waits")
	}
	if <-limits.front; !limits.tryWithin(1, try) {
		t.Error("a request within the limits has to wait")
	}
}
