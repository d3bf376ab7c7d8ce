package hdfs

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/varve-storage/varve/internal/store"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errorOf[T any](_ T, err error) error { return err }

func expect(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("the error is %v, not %v", got, want)
	}
}

func openStore(t testing.TB, url string, opts Options) *Store {
	t.Helper()
	s, err := Open(url, opts)
	expect(t, err, nil)
	t.Cleanup(func() { expect(t, s.Close(), nil) })
	return s
}

func ownNew(t testing.TB, url string, opts Options) (*Store, store.Dir) {
	t.Helper()
	if testing.Verbose() {
		opts.Logger = slog.Default()
	}
	s := openStore(t, url, opts)
	return s, must(store.Seize(s, "d", "first"))
}

func noise(length int) []byte {
	p := make([]byte, length)
	must(rand.NewChaCha8([32]byte{byte(length), byte(length >> 8)}).Read(p))
	return p
}

// synced returns the open writer of a new file.
func synced(t testing.TB, d store.Dir, name string, content []byte) *writer {
	t.Helper()
	w, err := d.Create(name, store.Bulk)
	expect(t, err, nil)
	expect(t, errors.Join(w.Append(content), w.Sync()), nil)
	return w.(*writer)
}

// closed returns once the namenode has the new file as closed.
func closed(t testing.TB, d store.Dir, name string, content []byte) *writer {
	t.Helper()
	w := synced(t, d, name, content)
	expect(t, w.Close(), nil)
	if <-w.done; !isClosed(w) {
		t.Fatalf("%s is still open", name)
	}
	return w
}

// unmark leaves a closed file as a writer does that dies before it can mark it.
func unmark(w *writer) {
	must(w.dir.store.namenode.call("setPermission", pathRequest(byID(w.id)).with(2, message{}.withNumber(1, fileMode))))
}

func isSettled(w *writer) bool { return must(w.dir.store.namenode.stat(byID(w.id))).settled }

func isClosed(w *writer) bool {
	return must(w.dir.store.namenode.call("isFileClosed", pathRequest(byID(w.id)))).flag(1)
}

// located returns a file's block as the namenode has it now.
func located(w *writer) *block {
	return must(w.dir.newReader(w.name, w.id, nil).locate()).blocks[0]
}

func reads(t testing.TB, r store.Reader, off int, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	if n, err := r.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("of %d bytes at %d, read %d or the wrong ones: %v", len(want), off, n, err)
	}
}

func holds(t testing.TB, v store.View, name string, want []byte) {
	t.Helper()
	r, err := v.Open(name)
	expect(t, err, nil)
	if size, err := r.Size(); err != nil || size != int64(len(want)) {
		t.Fatalf("%s has %d bytes (%v), not %d", name, size, err, len(want))
	}
	reads(t, r, 0, want)
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(100 * time.Millisecond) {
		if time.Since(start) > DefaultRetryTime {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}
