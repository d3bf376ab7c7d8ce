package volume

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"
)

// modelVolume is what a volume must hold. Its slices and maps are never changed in place.
type modelVolume struct {
	// states are those that a crash may leave: from the last commit to the present.
	states    [][]byte
	snapshots map[string][]byte
	history   bool
	instants  []instant
}

type instant struct {
	time time.Time
	data []byte
}

func (m modelVolume) data() []byte { return m.states[len(m.states)-1] }

func (m modelVolume) changed(data []byte) modelVolume {
	m.states = append(slices.Clip(m.states), data)
	return m
}

func (m modelVolume) committed() modelVolume {
	m.states = m.states[len(m.states)-1:]
	return m
}

// world is the model of a catalog.
type world map[string]modelVolume

func (w world) with(name string, m modelVolume) world {
	w = maps.Clone(w)
	if w[name] = m; m.states == nil {
		delete(w, name)
	}
	return w
}

func content(c *Catalog, name string) ([]byte, error) {
	v, err := c.Attach(name, "test")
	if err != nil {
		return nil, err
	}
	p := fill(0xee, v.Size())
	_, err = v.ReadAt(p, 0)
	return p, errors.Join(err, v.Close())
}

// observe reads every volume and snapshot of a catalog, and returns the model that it matches.
// Each volume may be as in any of the worlds.
func observe(t *testing.T, c *Catalog, what string, worlds ...world) world {
	t.Helper()
	names, err := c.Names("")
	must(t, err)
	seen := world{}
	for _, name := range names {
		data, err := content(c, name)
		if err != nil {
			t.Fatalf("%s: %v", what, err)
		}
		got := modelVolume{states: [][]byte{data}, snapshots: map[string][]byte{}, history: info(t, c, name).History > 0}
		for _, s := range metaOf(t, c, name).Snapshots {
			if got.snapshots[s.Name], err = content(c, name+"@"+s.Name); err != nil {
				t.Fatalf("%s: %v", what, err)
			}
		}
		var problems []error
		for _, w := range worlds {
			problem := w[name].differs(got)
			if problems = append(problems, problem); problem == nil {
				got.instants = w[name].instants
				seen[name] = got
			}
		}
		if _, ok := seen[name]; !ok {
			t.Fatalf("%s: volume %s: %v", what, name, errors.Join(problems...))
		}
	}
	for name := range worlds[0] {
		if seen[name].states == nil && worlds[len(worlds)-1][name].states != nil {
			t.Fatalf("%s: volume %s is gone", what, name)
		}
	}
	return seen
}

func (m modelVolume) differs(got modelVolume) error {
	switch {
	case m.states == nil:
		return errors.New("it should not exist")
	case !slices.ContainsFunc(m.states, func(s []byte) bool { return bytes.Equal(s, got.data()) }):
		return fmt.Errorf("it is in none of its %d allowed states", len(m.states))
	case !maps.EqualFunc(m.snapshots, got.snapshots, bytes.Equal):
		return fmt.Errorf("its snapshots %v are not as %v should be", slices.Sorted(maps.Keys(got.snapshots)), slices.Sorted(maps.Keys(m.snapshots)))
	case m.history != got.history:
		return errors.New("its history setting is wrong")
	}
	return nil
}
