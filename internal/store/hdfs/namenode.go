package hdfs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	library "github.com/colinmarc/hdfs/v2"
	"golang.org/x/sync/semaphore"
)

// maxNamenodeCalls bounds the calls in flight, and so the connections.
const maxNamenodeCalls = 4

// namenode makes calls to whichever namenode is active.
type namenode struct {
	ctx                context.Context // ends when the store is closed
	options            library.ClientOptions
	timeout, retryTime time.Duration
	calls              *semaphore.Weighted
	newest             atomic.Pointer[client]

	mu   sync.Mutex // guards the rest
	idle []*client
	// round picks the address, modulo their number. It rises whenever the connections made so far
	// are to be dropped.
	round int
}

// use runs f once, with a connection that nothing else is using.
func (n *namenode) use(f func(*client) error) error {
	ctx, cancel := context.WithTimeout(n.ctx, n.timeout)
	defer cancel()
	if n.calls.Acquire(ctx, 1) != nil {
		return fmt.Errorf("%w: earlier calls to the namenode have not returned", errUnavailable)
	}
	defer n.calls.Release(1)

	c, round := n.takeIdle()
	options := n.options
	address := options.Addresses[round%len(options.Addresses)]
	var err error
	if c == nil {
		if options.KerberosClient != nil {
			if options.KerberosClient, err = kerberosLogin(); err != nil {
				return err
			}
		}
		// Failover is not left to the library, which avoids a namenode for 5 s after any error.
		options.Addresses = []string{address}
		if c, err = connect(options); err == nil {
			n.newest.Store(c)
		}
	}
	if err == nil {
		err = f(c)
	}
	if err != nil {
		err = explain(err, address)
	}

	n.mu.Lock()
	defer n.mu.Unlock()
	if errors.Is(err, errNoAnswer) && round == n.round {
		n.advance(1)
	}
	if round == n.round && n.ctx.Err() == nil {
		n.idle = append(n.idle, c)
	} else if c != nil {
		c.close()
	}
	return err
}

func (n *namenode) takeIdle() (c *client, round int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if last := len(n.idle) - 1; last >= 0 {
		c, n.idle = n.idle[last], n.idle[:last]
	}
	return c, n.round
}

func (n *namenode) advance(rounds int) {
	n.round += rounds
	for _, c := range n.idle {
		c.close()
	}
	n.idle = nil
}

// disconnect drops the connections and the keys that they hold, and keeps the address.
func (n *namenode) disconnect() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.advance(len(n.options.Addresses))
}

// try makes a call once.
func (n *namenode) try(method string, request message) (response message, err error) {
	err = n.use(func(c *client) (err error) {
		response, err = c.call(method, request)
		return err
	})
	return response, err
}

// call makes a call that does no harm if it is carried out twice.
func (n *namenode) call(method string, request message) (message, error) {
	response, _, err := n.change(method, request)
	return response, err
}

// change makes a call, and says whether an unanswered attempt may have been carried out before.
func (n *namenode) change(method string, request message) (response message, repeated bool, err error) {
	err = n.retry(func() (err error) {
		response, err = n.try(method, request)
		repeated = repeated || errors.Is(err, errNoAnswer)
		return err
	})
	return response, repeated, err
}

func (n *namenode) retry(attempt func() error) error { return retry(n.ctx, n.retryTime, attempt) }

// fileStatus is an HdfsFileStatusProto.
type fileStatus struct {
	name    string
	id      uint64
	length  int64
	isDir   bool
	settled bool
	open    bool // is being written; set only by a located listing
}

func parseFileStatus(m message) fileStatus {
	const directory = 1
	return fileStatus{
		name: m.text(2), id: m.number(13), length: int64(m.number(3)), isDir: m.number(1) == directory,
		settled: m.part(4).number(1)&settledBit != 0, open: m.part(12).flag(3),
	}
}

// byID returns a path that follows an inode through renames. HDFS never reuses an id.
func byID(id uint64) string { return "/.reserved/.inodes/" + strconv.FormatUint(id, 10) }

func (n *namenode) stat(path string) (fileStatus, error) {
	return parseStat(n.call("getFileInfo", pathRequest(path)))
}

// tryStat is stat with one attempt.
func (n *namenode) tryStat(path string) (fileStatus, error) {
	return parseStat(n.try("getFileInfo", pathRequest(path)))
}

func parseStat(response message, err error) (fileStatus, error) {
	if err == nil && response.part(1) == nil {
		err = fs.ErrNotExist
	}
	return parseFileStatus(response.part(1)), err
}

// list takes one call for each thousand files.
func (n *namenode) list(path string, located bool) (statuses []fileStatus, err error) {
	for after := ""; ; after = statuses[len(statuses)-1].name {
		response, err := n.call("getListing", pathRequest(path).withText(2, after).withFlag(3, located))
		if err != nil {
			return nil, err
		}
		listing := response.part(1)
		if listing == nil {
			return nil, fs.ErrNotExist
		}
		page := listing.parts(1)
		for _, m := range page {
			statuses = append(statuses, parseFileStatus(m))
		}
		if remaining := listing.number(2); remaining == 0 || len(page) == 0 {
			return statuses, nil
		}
	}
}

func mkdirsRequest(path string) message {
	return pathRequest(path).with(2, message{}.withNumber(1, dirMode)).withFlag(3, true)
}

// remove removes a file or an empty directory.
func (n *namenode) remove(path string) (removed, repeated bool, err error) {
	response, repeated, err := n.change("delete", pathRequest(path).withFlag(2, false))
	return response.flag(1), repeated, err
}
