package volume

import (
	"time"

	"golang.org/x/time/rate"
)

// MinBandwidthBytesPerSecond is the lowest limit on bandwidth.
const MinBandwidthBytesPerSecond = 64 << 10

// Limits bound the reads, writes and trims of all a volume's clients together, those
// of its snapshots included. Zero is no limit.
type Limits struct {
	IOPS                    int64 `json:"iops,omitempty"`
	BandwidthBytesPerSecond int64 `json:"bandwidth_bytes,omitempty"`
}

// throttle enforces Limits. A tenth of a second's worth may pass at once.
type throttle struct {
	limits          Limits
	requests, bytes *rate.Limiter
	replaced        chan struct{}
	// front is held by the one waiting request that has reserved its share. If all had, those
	// of a closed handle would go on delaying others: a limiter takes back only the latest.
	front chan struct{}
}

func limiter(perSecond int64, leastBurst int) *rate.Limiter {
	if perSecond == 0 {
		return rate.NewLimiter(rate.Inf, 0)
	}
	return rate.NewLimiter(rate.Limit(perSecond), max(int(perSecond/10), leastBurst))
}

// setLimits takes effect at once, for requests that are waiting too. The caller has the entry locked.
func (o *openVolume) setLimits(limits Limits) {
	old := o.throttle.Load()
	var next *throttle
	switch {
	case old != nil && old.limits == limits:
		return
	case limits != Limits{}:
		next = &throttle{
			limits: limits, requests: limiter(limits.IOPS, 1), bytes: limiter(limits.BandwidthBytesPerSecond, pieceBytes),
			replaced: make(chan struct{}), front: make(chan struct{}, 1),
		}
	}
	if o.throttle.Store(next); old != nil {
		close(old.replaced)
	}
}

// tryWithin calls try if a request of n bytes may go now and none is waiting, and counts it
// if that succeeds.
func (t *throttle) tryWithin(n int, try func() bool) bool {
	now := time.Now()
	has := func(l *rate.Limiter, n int) bool { return l.Limit() == rate.Inf || l.TokensAt(now) >= float64(n) }
	if len(t.front) > 0 || !has(t.requests, 1) || !has(t.bytes, n) || !try() {
		return false
	}
	t.requests.ReserveN(now, 1)
	t.bytes.ReserveN(now, n)
	return true
}

// await waits until that many requests and bytes, at most a piece, are within the limits.
func (v *Volume) await(requests, n int) error {
	for t := v.volume.throttle.Load(); t != nil; t = v.volume.throttle.Load() {
		if !t.wait(requests, n, v.done) {
			return v.check(0, 0)
		}
	}
	return nil
}

// wait returns when a request may go or done is closed, or earlier if the throttle is replaced.
func (t *throttle) wait(requests, n int, done <-chan struct{}) (replaced bool) {
	select {
	case t.front <- struct{}{}:
		defer func() { <-t.front }()
	case <-done:
		return false
	case <-t.replaced:
		return true
	}
	now := time.Now()
	reservations := [...]*rate.Reservation{t.requests.ReserveN(now, requests), t.bytes.ReserveN(now, n)}
	delay := max(reservations[0].DelayFrom(now), reservations[1].DelayFrom(now))
	if delay == 0 {
		return false
	}
	select {
	case <-time.After(delay):
	case <-done:
		reservations[0].Cancel()
		reservations[1].Cancel()
	case <-t.replaced:
		return true
	}
	return false
}
