package hdfs

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/varve-storage/varve/internal/store"
)

const (
	// maxPipelines bounds the placements tried for one block.
	maxPipelines = 6
	// fullAfter is longer than a datanode's heartbeat. A namenode that has just
	// started refuses blocks in the same words as one whose datanodes are full.
	fullAfter = 4 * time.Second
)

// allocate gives an empty file its block, on datanodes that answer.
func (s *Store) allocate(id uint64, replicas int) (*pipeline, error) {
	suspects, failed := s.suspects.all(), []datanode(nil)
	var failure error
	for range maxPipelines {
		b, err := s.addBlock(id, slices.Concat(suspects, failed))
		if err != nil {
			return nil, err
		}
		// If leaving out the suspects costs the file a replica, see whether any of them is back.
		underReplicated, before := len(b.nodes) < replicas, len(suspects)
		if underReplicated {
			results := s.ping(suspects, b)
			suspects = slices.DeleteFunc(suspects, func(node datanode) bool { return results[node.address] == answered })
			for address, result := range results {
				if result == answered {
					s.suspects.remove(address)
				}
			}
		}
		if len(suspects) == before {
			p, bad, err := s.openPipeline(b, stageCreate, 0)
			if err == nil {
				if already := s.underReplicated.Swap(underReplicated); underReplicated && !already {
					s.logger.Warn("too few datanodes: new files have fewer replicas than asked for", "wanted", replicas, "got", len(b.nodes))
				}
				return p, nil
			} else if errors.Is(err, errGaveUp) {
				return nil, err // the namenode gave no key
			}
			s.logger.Warn("a datanode takes no new block", "datanode", bad.address, "error", err)
			s.suspects.add(bad, b)
			failed, failure = append(failed, bad), err
		}
		// Abandoning drops a whole block, which is safe only because this one is empty.
		request := message{}.with(1, b.extended()).withText(2, byID(id)).withText(3, s.clientName).withNumber(4, id)
		if _, err := s.namenode.call("abandonBlock", request); err != nil {
			return nil, err
		}
	}
	return nil, errors.Join(fmt.Errorf("%d sets of datanodes took no block", maxPipelines), failure)
}

// findFailedNode finds the datanode that kept a pipeline from being set up.
func (s *Store) findFailedNode(b *block, err error) datanode {
	if refused, ok := errors.AsType[*refusal](err); ok {
		return b.nodes[max(0, slices.IndexFunc(b.nodes, func(node datanode) bool { return node.link == refused.badLink }))]
	}
	// A frozen datanode makes those before it in the pipeline look frozen too.
	if errors.Is(err, os.ErrDeadlineExceeded) {
		results := s.ping(b.nodes, b)
		return b.nodes[max(0, slices.IndexFunc(b.nodes, func(node datanode) bool { return results[node.address] != answered }))]
	}
	return b.nodes[0]
}

// addBlock may be repeated: the namenode then returns the empty block that it gave before.
func (s *Store) addBlock(id uint64, excluded []datanode) (b *block, err error) {
	var refusedSince time.Time
	err = s.namenode.retry(func() error {
		request := pathRequest(byID(id)).withText(2, s.clientName).withNumber(5, id)
		for _, node := range excluded {
			request = request.with(4, node.info)
		}
		response, err := s.namenode.try("addBlock", request)
		if err == nil {
			if b = s.parseBlock(response.part(1)); len(b.nodes) == 0 {
				return fmt.Errorf("%w: block %d has no datanode", errUnavailable, b.id)
			}
		}
		if !isException(err, "could only be") {
			refusedSince = time.Time{}
			return err
		}
		// An excluded datanode may be back, and is better than none.
		excluded = nil
		if refusedSince.IsZero() || isException(err, " 0 datanode(s) running") {
			refusedSince = time.Now()
		}
		if time.Since(refusedSince) > fullAfter {
			return fmt.Errorf("%w: no datanode has room for a block of %d MiB: %w", store.ErrNoSpace, blockBytes>>20, err)
		}
		return fmt.Errorf("%w: %w", errUnavailable, err)
	})
	return b, err
}
