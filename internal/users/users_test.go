package users

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/store/mem"
)

var quiet = slog.New(slog.DiscardHandler)

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got the error %v, want %v", got, want)
	}
}

func server(id string) cluster.Server {
	return cluster.Server{ID: id, AccessKey: id + "-access", SecretKey: id + "-secret"}
}

func alone(s *mem.Store) *Registry { return New(cluster.Alone(s, server("a")), quiet) }

func join(t *testing.T, s *mem.Store, id string) *Registry {
	t.Helper()
	node, err := cluster.Join(s.Shared(), server(id), cluster.DefaultLease, quiet)
	wantError(t, err, nil)
	t.Cleanup(func() { _ = node.Close() })
	return New(node, quiet)
}

func add(t *testing.T, r *Registry, name string) User {
	t.Helper()
	u, err := r.Add(t.Context(), name)
	wantError(t, err, nil)
	return u
}

func names(t *testing.T, r *Registry) (all []string) {
	t.Helper()
	users, err := r.List(t.Context())
	wantError(t, err, nil)
	for _, u := range users {
		if all = append(all, u.Name); u.SecretKey != "" {
			t.Errorf("the list has the secret key of %s", u.Name)
		}
	}
	return all
}

// signsAs checks whose a key pair is. An empty ID is nobody's.
func signsAs(t *testing.T, r *Registry, accessKey, secretKey, id string) {
	t.Helper()
	u, found, err := r.Authenticate(t.Context(), accessKey, secretKey)
	if err != nil || found != (id != "") || u.ID != id || u.Administrator != (id == Administrator) {
		t.Fatalf("the pair is that of %q (%v, %v), want %q", u.ID, found, err, id)
	}
}

func TestAddListDelete(t *testing.T) {
	s := mem.New(1)
	r := alone(s)
	bob, alice := add(t, r, "bob"), add(t, r, "alice")
	for name, want := range map[string]error{
		"": ErrBadName, "Bob": ErrBadName, "a~1": ErrBadName, "-a": ErrBadName, "a\n": ErrBadName, strings.Repeat("a", 65): ErrBadName,
		"bob": ErrExists, Administrator: ErrExists,
	} {
		_, err := r.Add(t.Context(), name)
		wantError(t, err, want)
	}
	wantError(t, r.Delete(t.Context(), "carol"), ErrNotFound)
	wantError(t, r.Delete(t.Context(), Administrator), ErrAdministrator)
	if got := names(t, r); !slices.Equal(got, []string{"alice", "bob"}) {
		t.Fatalf("the users are %v", got)
	}
	signsAs(t, r, bob.AccessKey, bob.SecretKey, "bob")
	wantError(t, r.Delete(t.Context(), "bob"), nil)
	for _, r := range []*Registry{r, alone(s.Crash())} {
		signsAs(t, r, alice.AccessKey, alice.SecretKey, "alice")
		signsAs(t, r, alice.AccessKey, bob.SecretKey, "")
		signsAs(t, r, bob.AccessKey, bob.SecretKey, "")
		signsAs(t, r, "a-access", "a-secret", Administrator)
		signsAs(t, r, "", "", "")
	}
	var log bytes.Buffer
	if slog.New(slog.NewJSONHandler(&log, nil)).Info("added", "user", alice); strings.Contains(log.String(), alice.SecretKey) {
		t.Fatal("a secret key was logged")
	}
}

func TestANameThatIsUsedAgainInheritsNothing(t *testing.T) {
	r := alone(mem.New(1))
	var ids []string
	for round := range 4 {
		if round == 3 { // with no room to remember it, a name is still not an ID twice
			wantError(t, r.change(t.Context(), func(l *list) error {
				l.Retired = slices.Repeat([]string{"other"}, maxRetired)
				return nil
			}), nil)
		}
		u := add(t, r, "alice")
		signsAs(t, r, u.AccessKey, u.SecretKey, u.ID)
		for _, id := range append(ids, u.ID) {
			if _, found, err := r.ByID(t.Context(), id); err != nil || found != (id == u.ID) || slices.Contains(ids, u.ID) {
				t.Fatalf("with the user %s after %v, %s is found: %v (%v)", u.ID, ids, id, found, err)
			}
		}
		ids = append(ids, u.ID)
		wantError(t, r.Delete(t.Context(), "alice"), nil)
	}
}

func TestTheCountIsBounded(t *testing.T) {
	r := alone(mem.New(1))
	wantError(t, r.change(t.Context(), func(l *list) error {
		for i := range maxUsers - 1 {
			l.Users = append(l.Users, User{Name: fmt.Sprintf("u%05d", i)})
		}
		return nil
	}), nil)
	add(t, r, "last")
	_, err := r.Add(t.Context(), "more")
	wantError(t, err, ErrTooMany)
}

func TestServersSeeEachOthersChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		a := join(t, s, "a")
		signsAs(t, a, "b-access", "b-secret", "")
		b := join(t, s, "b")
		signsAs(t, a, "b-access", "b-secret", Administrator)
		u := add(t, b, "alice")
		signsAs(t, a, u.AccessKey, u.SecretKey, "alice")
		wantError(t, b.Delete(t.Context(), "alice"), nil)
		time.Sleep(maxAge)
		signsAs(t, a, u.AccessKey, u.SecretKey, "")
	})
}

func TestUnknownKeysCauseFewReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		r := join(t, s, "a")
		add(t, r, "alice")
		var reads atomic.Int64
		s.SetHook(func(o mem.Op) error {
			if o.Kind == "list" && o.Path == dirPath {
				reads.Add(1)
			}
			return nil
		})
		start := time.Now()
		var strangers sync.WaitGroup
		for i := range 1000 {
			time.Sleep(time.Millisecond)
			strangers.Go(func() {
				if _, found, err := r.ByAccessKey(t.Context(), fmt.Sprint(i)); found || err != nil {
					t.Errorf("an unknown key gives %v, %v", found, err)
				}
			})
		}
		if strangers.Wait(); reads.Load() > 15 || time.Since(start) > 2*time.Second {
			t.Fatalf("%d reads in %v", reads.Load(), time.Since(start))
		}
	})
}

func TestConcurrentChangesAreAllKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := mem.New(1)
		servers := []*Registry{join(t, s, "a"), join(t, s, "b"), join(t, s, "c")}
		s.SetHook(func(o mem.Op) error {
			if strings.HasPrefix(o.Path, dirPath) {
				time.Sleep(rand.N(time.Millisecond))
			}
			return nil
		})
		var want []string
		var changes sync.WaitGroup
		for i, r := range servers {
			for j := range 10 {
				name := fmt.Sprintf("u%d-%d", i, j)
				if j%2 == 0 {
					want = append(want, name)
				}
				changes.Go(func() {
					_, err := r.Add(t.Context(), name)
					if err == nil && j%2 == 1 {
						err = servers[(i+1)%3].Delete(t.Context(), name)
					}
					if err != nil {
						t.Error(err)
					}
				})
			}
		}
		if changes.Wait(); !slices.Equal(names(t, servers[0]), want) {
			t.Fatalf("the users are %v, want %v", names(t, servers[0]), want)
		}
	})
}

func TestPowerLossAtEveryStoreOperation(t *testing.T) {
	states := [][]string{nil, {"a"}, {"a", "b"}, {"b"}}
	for seed := range uint64(8) {
		s, done := mem.New(seed), 0
		s.SetHook(func(o mem.Op) error {
			after := alone(s.Crash())
			got := names(t, after)
			if !slices.Equal(got, states[done]) && !slices.Equal(got, states[done+1]) {
				t.Fatalf("seed %d, crash before %v after %v: the users are %v", seed, o, states[done], got)
			}
			if add(t, after, "z"); !slices.Equal(names(t, after), append(got, "z")) {
				t.Fatalf("seed %d, crash before %v: %v became %v", seed, o, got, names(t, after))
			}
			return nil
		})
		r := alone(s)
		add(t, r, "a")
		done++
		add(t, r, "b")
		done++
		wantError(t, r.Delete(t.Context(), "a"), nil)
	}
}

func TestADamagedListIsNeitherEmptyNorOverwritten(t *testing.T) {
	s := mem.New(1)
	u := add(t, alone(s), "alice")
	for path := range s.Files() {
		s.Damage(path, func(p []byte) []byte { return p[:max(len(p)-1, 0)] })
	}
	r := alone(s)
	_, _, err := r.ByAccessKey(t.Context(), u.AccessKey)
	wantError(t, err, datafile.ErrDamaged)
	_, err = r.Add(t.Context(), "bob")
	wantError(t, err, datafile.ErrDamaged)
	signsAs(t, r, "a-access", "a-secret", Administrator)
}
