package sim

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/varve-storage/varve/objstore"
	"github.com/varve-storage/varve/volume"
)

// resource is a volume or a bucket, which one client at a time is in charge of.
type resource struct {
	mu       sync.Mutex // guards the rest. It is only tried, as to wait for it would stop the clock.
	unsure   bool       // an operation has failed that may have taken effect
	instants []instant
}

// instant is a time that a volume may be rewound to.
type instant struct {
	time  time.Time
	value value
}

// client does random operations. Some of them start several requests at once.
type client struct {
	*simulation
	*server
	rng *rand.Rand
}

func noise(seed [16]byte, n int) string {
	p := make([]byte, n+8)
	source := rand.NewPCG(binary.LittleEndian.Uint64(seed[:]), 0)
	for i := 0; i < n; i += 8 {
		binary.LittleEndian.PutUint64(p[i:], source.Uint64())
	}
	return string(p[:n])
}

func (c *client) newSeed() (seed [16]byte) {
	binary.LittleEndian.PutUint64(seed[:], c.rng.Uint64())
	return seed
}

func pick[T any](rng *rand.Rand, from ...T) (v T) {
	if len(from) == 0 {
		return v
	}
	return from[rng.IntN(len(from))]
}

// fork returns a client for another goroutine.
func (c *client) fork() *client {
	return &client{c.simulation, c.server, rand.New(rand.NewPCG(c.rng.Uint64(), 0))}
}

func (c *client) step() {
	name := pick(c.rng, unitNames...)
	switch n := c.rng.IntN(100); {
	case n < 2:
		time.Sleep(time.Duration(c.rng.Int64N(int64(15 * time.Second))))
	case n < 8:
		c.compact(name)
	default:
		c.inCharge(name, func() {
			if name[0] == 'b' {
				c.bucketStep(name)
			} else {
				c.volumeStep(name)
			}
		})
	}
}

// compact runs beside whatever else is done to the unit, even its deletion.
func (c *client) compact(name string) {
	if name[0] == 'b' {
		c.try("compact "+name, func() error { return c.buckets.Compact(background, name, nil) },
			objstore.ErrNoSuchBucket, objstore.ErrUnavailable)
	} else {
		c.try("compact "+name, func() error { return c.volumes.Compact(background, name, nil) }, volume.ErrNotFound, volume.ErrClosed)
	}
}

// inCharge calls f if the unit is free and its state is known.
func (c *client) inCharge(name string, f func()) {
	l := c.resources[name]
	if !l.mu.TryLock() {
		time.Sleep(time.Millisecond)
		return
	}
	defer l.mu.Unlock()
	got := state{}
	if l.unsure && c.try("look at "+name, func() error { return errors.Join(c.pin(name), c.observe(name, got)) }) {
		c.check(c.resolve(name, got))
		l.unsure = false
	}
	if !l.unsure {
		f()
	}
}

// pin makes what a unit now holds durable, and with that decides what failed operations did.
func (c *client) pin(name string) error {
	if name[0] == 'b' {
		b, err := c.buckets.Bucket(background, name)
		if errors.Is(err, objstore.ErrNoSuchBucket) {
			return nil
		} else if err != nil {
			return err
		}
		defer b.Release()
		return b.Configure(background, func(info *objstore.BucketInfo) error {
			info.Tags = []objstore.Pair{{Name: c.newName()}}
			return nil
		})
	}
	err := c.volumes.Configure(name, volume.Settings{Owner: new(c.newName())})
	if errors.Is(err, volume.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	return c.attached(name, (*volume.Volume).Commit)
}

// try reports whether f succeeded. It may fail only for a cause that the simulation has given.
func (c *client) try(what string, f func() error, refusals ...error) bool {
	c.logf("begin: %s", what)
	err := f()
	if err == nil {
		c.logf("done:  %s", what)
		c.succeeded.Add(1)
		return true
	}
	c.logf("FAIL:  %s: %v", what, err)
	c.failed.Add(1)
	// A view that fails to follow a compaction reports only that the old file is gone.
	excused := c.takingOver.Load() || (c.weather == failing && errors.Is(err, fs.ErrNotExist))
	for _, cause := range append(refusals, errInjected, volume.ErrNoSpace, objstore.ErrNoSpace) {
		excused = excused || errors.Is(err, cause)
	}
	if !excused {
		c.check(fmt.Errorf("%s: %w", what, err))
	}
	return false
}

// change does an operation that durably gives names of one unit these values.
func (c *client) change(what string, to state, f func() error, refusals ...error) bool {
	var l *resource
	for name, v := range to {
		c.expect(name, v)
		l = c.resources[unit(name)]
	}
	if l.unsure = !c.try(fmt.Sprint(what, " ", to), f, refusals...); !l.unsure {
		c.durable(to)
	}
	return !l.unsure
}

// read checks what the running server gives for a unit.
func (c *client) read(name string) {
	got, want := state{}, state{}
	for _, other := range c.names(name) {
		want[other] = c.get(other)
	}
	if c.try("read "+name, func() error { return c.observe(name, got) }) && !c.takingOver.Load() {
		c.check(exactly(want).allow(got, everything))
	}
}

func everything(string) bool { return true }
