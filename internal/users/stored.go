package users

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/clock"
	"github.com/varve-storage/varve/internal/fileset"
	"github.com/varve-storage/varve/internal/store"
)

const (
	// dirPath is a file set with no data files. The list is its manifest's Meta.
	dirPath = "users"
	format  = 1
	// witness is an empty file that is made once the directory has a manifest. Without it,
	// losing the manifest would leave what looks like a store that never had users.
	witness = "created"

	// A change that another server interrupts is tried maxTries times, with a random
	// pause that grows from firstPause to maxPause.
	maxTries   = 16
	firstPause = 10 * time.Millisecond
	maxPause   = time.Second
)

func parse(meta json.RawMessage) (l list, err error) {
	// The decoder's error could quote a key.
	if err = json.Unmarshal(meta, &l); l.Format > format {
		return list{}, fmt.Errorf("the list of users has format %d and this build reads format %d: %w", l.Format, format, datafile.ErrUnsupported)
	} else if err != nil || l.Format != format {
		return list{}, fmt.Errorf("%w: the list of users is malformed", datafile.ErrDamaged)
	}
	return l, nil
}

func (r *Registry) read() (list, error) {
	peeked, err := fileset.Peek(r.node.Store().View(dirPath))
	if errors.Is(err, fileset.ErrAbsent) {
		return list{}, nil
	} else if err != nil {
		return list{}, fmt.Errorf("read the list of users: %w", withAdvice(err))
	}
	return parse(peeked.Meta)
}

func withAdvice(err error) error {
	if errors.Is(err, datafile.ErrDamaged) {
		return fmt.Errorf("%w; 'varve user check' says what to do", err)
	}
	return err
}

// change stores what edit makes of the latest list. An attempt that was fenced may
// have taken effect, so edit must recognise its own work.
func (r *Registry) change(ctx context.Context, edit func(*list) error) (err error) {
	if err := lock(ctx, r.changing); err != nil {
		return err
	}
	defer func() { <-r.changing }()
	defer func() {
		if !errors.Is(err, datafile.ErrDamaged) { // what is remembered then is the last good copy
			r.forget()
		}
	}()
	for try := range maxTries {
		if err = r.tryChange(edit); !errors.Is(err, store.ErrFenced) {
			return withAdvice(err)
		}
		if err := clock.Sleep(ctx, rand.N(min(firstPause<<try, maxPause))); err != nil {
			return err
		}
	}
	return fmt.Errorf("other servers keep changing the list: try again (%w)", err)
}

// tryChange takes the directory before it reads, so that no other change can come
// between the read and the write without fencing the write.
func (r *Registry) tryChange(edit func(*list) error) error {
	dir, err := store.Seize(r.node.Store(), dirPath, r.node.Self().ID)
	if err != nil {
		return err
	}
	set, err := fileset.Open(dir, r.logger)
	if errors.Is(err, fileset.ErrAbsent) {
		set, err = r.create(dir)
	} else if err == nil {
		_, err = set.Recover()
	}
	if err != nil {
		if fenced := dir.Check(); errors.Is(fenced, store.ErrFenced) { // the files have changed under it
			return fenced
		}
		return err
	}
	defer set.Close()
	l, err := parse(set.Meta())
	if err == nil {
		err = keepWitness(dir)
	}
	if err == nil {
		err = edit(&l)
	}
	if err != nil {
		return err
	}
	meta, err := json.Marshal(l)
	if err != nil {
		return err
	}
	if err = set.SetMeta(meta); err != nil {
		_ = set.Save() // takes the change back, if the store allows
	}
	return err
}

func keepWitness(dir store.Dir) error {
	w, err := dir.Create(witness, store.Bulk)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return errors.Join(w.Sync(), w.Close())
}

func (r *Registry) create(dir store.Dir) (*fileset.Set, error) {
	// The directory is kept, since destroying it would start its epochs again.
	remains, err := dir.List()
	for _, name := range remains {
		err = errors.Join(err, dir.Remove(name))
	}
	if err != nil {
		return nil, err
	}
	return fileset.Create(dir, fmt.Appendf(nil, `{"users_format":%d}`, format), 0, r.logger)
}

func lock(ctx context.Context, mu chan struct{}) error {
	select {
	case mu <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
