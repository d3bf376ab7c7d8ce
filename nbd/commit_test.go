package nbd

import (
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/nbdtest"
)

func TestReadsDoNotQueueBehindAFlushOnTheSpot(t *testing.T) {
	f := start(t, time.Minute)
	c := f.greet()
	_, err := c.Go("disk")
	f.must(err)
	read, flush := nbdtest.Request{Command: nbdtest.Read, Offset: 1, Length: 1}, nbdtest.Request{Command: nbdtest.Flush}
	for range 2 * singleRequests {
		_, err = c.Do(read)
		f.must(err)
	}
	stuck := make(chan struct{})
	f.beforeCommit.Store(new(func() { stuck <- struct{}{}; <-stuck }))
	_, err = c.Write(flush.Encode())
	f.must(err)
	<-stuck
	_, readErr := c.Do(read)
	close(stuck)
	_, err = c.Reply(flush)
	f.must(readErr)
	f.must(err)
}
