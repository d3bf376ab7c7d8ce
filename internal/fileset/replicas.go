package fileset

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"

	"github.com/varve-storage/varve/datafile"
)

// usualReplicas is what a reduced file has one fewer of, if the set names no number.
const usualReplicas = 3

// Replicas returns the number of copies that was asked for, or 0.
func (s *Set) Replicas() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.manifest.Replicas
}

func (s *Set) reducedReplicas() int { return max(cmp.Or(s.Replicas(), usualReplicas)-1, 1) }

// SetReplicas durably sets how many copies of each file the store is to keep.
// After an error some files may have the old number; it is safe to call again.
func (s *Set) SetReplicas(n int) error {
	s.dir.SetReplicas(n)
	reduced := map[string]bool{}
	s.change(func() {
		s.manifest.Replicas = n
		for _, f := range s.manifest.Files {
			reduced[f.Name()] = f.Reduced
		}
	})
	if err := s.Save(); err != nil {
		return err
	}
	names, err := s.dir.List()
	if err != nil {
		return err
	}
	for _, name := range names {
		copies := n
		if reduced[name] {
			copies = s.reducedReplicas()
		}
		if err := s.dir.Replicate(name, copies); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("replicate %s: %w", name, err)
		}
	}
	return nil
}

// create starts a data file or a log.
func (s *Set) create(role datafile.Role, reduced bool) (*datafile.Writer, error) {
	id := s.newID(role)
	w, err := datafile.Create(s.dir, id)
	if err == nil && reduced {
		if err = s.dir.Replicate(id.Name(), s.reducedReplicas()); err != nil {
			_ = w.Close() // nothing was written
		}
	}
	if err != nil {
		s.discard(id.Name())
		return nil, err
	}
	return w, nil
}
