package diskcache

import "sync"

type key struct {
	file uint64
	page int64
}

// cachedPage describes one place in the cache's file.
type cachedPage struct {
	key
	sum    uint32
	length uint16 // 0 if the place is free; short for the page at which a file ended
	used   bool   // was read since the hand last passed
	busy   bool   // is being written
}

// index gives out places by the clock algorithm. No I/O is done under its lock.
type index struct {
	limit int // on the number of pages

	mu     sync.Mutex // guards the rest
	places map[key]int
	pages  []cachedPage
	hand   int
}

func (x *index) find(k key) (place int, s cachedPage, ok bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if place, ok = x.places[k]; ok {
		s = x.pages[place]
	}
	return place, s, ok
}

// confirm reports whether what was read from a place is the page that find
// described, and forgets the page if it is damaged.
func (x *index) confirm(place int, found cachedPage, intact bool) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	s := &x.pages[place]
	if s.key != found.key || s.length != found.length {
		return false
	}
	if s.used = true; !intact {
		x.free(place)
	}
	return intact
}

func (x *index) free(place int) {
	if x.pages[place].length > 0 {
		delete(x.places, x.pages[place].key)
	}
	x.pages[place] = cachedPage{}
}

// allocate returns a place to write a page to, unless the cache has as much of it.
func (x *index) allocate(k key, length int) (place int, ok bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	place, ok = x.places[k]
	switch {
	case ok && int(x.pages[place].length) >= length:
		return 0, false
	case !ok && len(x.pages) < x.limit:
		place, ok, x.pages = len(x.pages), true, append(x.pages, cachedPage{})
	}
	// A cache whose pages are all in use gives a new one up rather than hold the lock for long.
	const maxSteps = 256
	for step := 0; !ok && step < maxSteps; step++ {
		place, x.hand = x.hand, (x.hand+1)%len(x.pages)
		s := &x.pages[place]
		ok, s.used = !s.used && !s.busy, false
	}
	if ok {
		x.free(place)
		x.pages[place].busy = true
	}
	return place, ok
}

// publish records what was written to a place that allocate returned, or frees the place.
func (x *index) publish(place int, k key, length int, sum uint32, written bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.pages[place] = cachedPage{}
	if _, taken := x.places[k]; written && !taken {
		x.pages[place], x.places[k] = cachedPage{key: k, sum: sum, length: uint16(length)}, place
	}
}
