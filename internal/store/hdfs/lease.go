package hdfs

import (
	"fmt"
	"slices"
	"time"
)

// leaseInterval paces renewals, and requests for recovery. It is longer than a
// datanode's heartbeat, on which the namenode hands a recovery out.
const leaseInterval = 4 * time.Second

// recoverLeases closes every file that an earlier owner left open. The datanodes
// then refuse its writers. It uses this owner's path, so that a server which has
// itself been fenced cannot stop its successor's writers.
func (d *dir) recoverLeases() error {
	statuses, err := d.store.namenode.list(d.path, true)
	if err != nil {
		return err
	}
	var open []string
	for _, e := range statuses {
		if e.open {
			open = append(open, d.path+"/"+e.name)
		}
	}
	if err := d.store.recoverFiles(open...); err != nil {
		return err
	}
	for _, e := range slices.Backward(statuses) { // the newest first
		if file := (orphan{e.id, d.path + "/" + e.name}); e.open {
			d.store.orphans.add(file, maxOrphans)
		} else if e.length > 0 && !e.settled {
			d.store.orphans.add(file, maxClosedOrphans)
		}
	}
	return nil
}

// recoveryRequest names the lease's next holder. That must not be this store, or the
// namenode would go on taking the calls of a writer that the store itself is fencing.
func (s *Store) recoveryRequest(path string) message {
	return pathRequest(path).withText(2, s.clientName+"-recovery")
}

// recoverFiles returns once the files are closed.
func (s *Store) recoverFiles(paths ...string) error {
	var asked time.Time
	return s.namenode.retry(func() error {
		// Asking again at once would restart a recovery that is under way.
		ask := time.Since(asked) > leaseInterval
		var open []string
		for _, path := range paths {
			method, request := "isFileClosed", pathRequest(path)
			if ask {
				method, request = "recoverLease", s.recoveryRequest(path)
			}
			response, err := s.namenode.try(method, request)
			if err != nil && !isException(err, "AlreadyBeingCreated") {
				return err
			}
			if !response.flag(1) {
				open = append(open, path)
			}
		}
		if ask {
			asked = time.Now()
		}
		if paths = open; len(open) > 0 {
			return fmt.Errorf("%w: the lease of %s is not recovered; check that its datanodes run", errUnavailable, open[0])
		}
		return nil
	})
}

func (s *Store) maintain(now time.Time) {
	s.datanodes.sweep()
	s.reviewSuspects(now)
	_, _ = s.namenode.try("renewLease", message{}.withText(1, s.clientName))
}

// repeat runs until the store is closed. What fails is tried again on the next tick.
func (s *Store) repeat(task func(now time.Time)) {
	ticker := time.NewTicker(leaseInterval)
	defer ticker.Stop()
	for {
		select {
		case <-s.namenode.ctx.Done():
			return
		case <-ticker.C:
			task(time.Now())
		}
	}
}
