package hdfs

import (
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// suspectTime is how long a datanode that failed gets no new block and is read last.
	suspectTime = 30 * time.Second
	// maxSuspectTime applies to one that stays silent, which a read would wait the whole time-out for.
	maxSuspectTime = 24 * time.Hour
	// pingTime is short because each new file waits for it while a datanode is silent and no other can take its place.
	pingTime = time.Second
)

// suspects are the datanodes that have failed. The namenode takes minutes to notice.
type suspects struct {
	mu        sync.Mutex // guards the rest
	byAddress map[string]suspect
	block     *block // any will do for a ping, but the newest has a valid token
}

type suspect struct {
	node          datanode
	since, review time.Time
}

func (s *suspects) add(node datanode, b *block) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byAddress[node.address], s.block = suspect{node, time.Now(), time.Now().Add(suspectTime)}, b
}

func (s *suspects) remove(address string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.byAddress, address)
}

func (s *suspects) has(node datanode) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, ok := s.byAddress[node.address]
	return ok
}

func (s *suspects) all() (nodes []datanode) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, each := range s.byAddress {
		nodes = append(nodes, each.node)
	}
	return nodes
}

// rank puts suspects last, and otherwise keeps the namenode's order, nearest first.
func (s *suspects) rank(nodes []datanode) []datanode {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.byAddress) == 0 {
		return nodes
	}
	return slices.SortedStableFunc(slices.Values(nodes), func(a, b datanode) int {
		return s.byAddress[a.address].since.Compare(s.byAddress[b.address].since)
	})
}

// due returns the suspects to review, and a block to ping them with.
func (s *suspects) due(now time.Time) (nodes []datanode, b *block) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for address, each := range s.byAddress {
		if now.Sub(each.since) > maxSuspectTime {
			delete(s.byAddress, address)
		} else if !now.Before(each.review) {
			each.review = now.Add(suspectTime)
			s.byAddress[address], nodes = each, append(nodes, each.node)
		}
	}
	return nodes, s.block
}

// reviewSuspects clears those whose time is up, unless they are silent. One that
// fails at once costs little to try again.
func (s *Store) reviewSuspects(now time.Time) {
	for address := range s.ping(s.suspects.due(now)) {
		s.suspects.remove(address)
	}
}

type pingResult int

const (
	answered pingResult = iota + 1
	failedAtOnce
)

// ping asks each datanode for none of a block's bytes. Those that are silent for pingTime have no result.
func (s *Store) ping(nodes []datanode, b *block) map[string]pingResult {
	type reply struct {
		address string
		result  pingResult
	}
	replies := make(chan reply, len(nodes))
	for _, node := range nodes {
		go func() {
			result := failedAtOnce
			_, err := s.fetchFrom(node, b, nil, 0, false)
			if _, refused := errors.AsType[*refusal](err); err == nil || refused {
				result = answered
			}
			replies <- reply{node.address, result}
		}()
	}
	results, expired := map[string]pingResult{}, time.After(pingTime)
	for range nodes {
		select {
		case r := <-replies:
			results[r.address] = r.result
		case <-expired:
			return results
		}
	}
	return results
}
