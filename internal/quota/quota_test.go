package quota

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/catalog"
	"github.com/varve-storage/varve/internal/cluster"
	"github.com/varve-storage/varve/internal/store/mem"
	"github.com/varve-storage/varve/internal/users"
	"github.com/varve-storage/varve/volume"
)

// unit is the size of the volumes, and what the figures are counted in.
const unit = 16 * volume.BlockSize

// rig is a server in a synctest bubble. All its users have the same quota.
type rig struct {
	*testing.T
	*volume.Catalog
	store    *mem.Store
	keeper   *Keeper
	quota    atomic.Int64
	listings atomic.Int64
	writes   byte
	stop     func()
}

func (r *rig) must(errs ...error) {
	r.Helper()
	if err := errors.Join(errs...); err != nil {
		r.Fatal(err)
	}
}

// withServer starts with ann's volume "a", which is full, and its snapshot "a@s".
func withServer(t *testing.T, name string, run func(*rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := &rig{T: t, store: mem.New(1)}
			r.start()
			defer func() { r.stop() }()
			r.must(r.CreateWith("a", unit, volume.Settings{Owner: new("ann"), Grants: map[string]volume.Access{"bob": volume.ReadAccess}}))
			r.overwrite("a", 0, unit)
			r.snapshot("a@s")
			run(r)
		})
	})
}

func (r *rig) start() {
	node, logger := cluster.Alone(r.store, cluster.Server{ID: "test"}), slog.New(slog.DiscardHandler)
	shared := catalog.NewShared(node, catalog.Config{Logger: logger, ScrubInterval: -1})
	catalog, err := volume.OpenShared(shared, volume.Options{})
	r.must(err)
	r.Catalog, r.keeper = catalog, &Keeper{
		User: func(_ context.Context, id string) (users.User, error) {
			return users.User{Name: id, ID: id, QuotaBytes: r.quota.Load()}, nil
		},
		Volumes: func() ([]volume.Info, error) {
			r.listings.Add(1)
			return catalog.List()
		},
		RefreshUsage: catalog.RefreshUsage, ObjectBytes: func(context.Context, string) (int64, error) { return 0, nil },
	}
	ctx, cancel := context.WithCancel(r.Context())
	go r.keeper.Watch(ctx, catalog, logger)
	r.stop = func() {
		defer shared.Close()
		cancel()
		r.must(catalog.Close(), node.Close())
	}
}

func (r *rig) restart() {
	r.stop()
	r.store = r.store.Crash()
	r.start()
}

// overwrite returns once the data has left the write cache.
func (r *rig) overwrite(name string, offset, length int64) {
	v, err := r.Attach(name, "test")
	r.must(err)
	r.writes++
	_, err = v.WriteAt(bytes.Repeat([]byte{r.writes}, int(length)), offset)
	r.must(err, v.Commit(), v.Close())
	time.Sleep(10 * time.Second)
}

func (r *rig) snapshot(name string) {
	_, err := r.CreateSnapshot(name)
	r.must(err)
}

func (r *rig) clone(snapshot, name, owner string) {
	r.must(r.CloneWith(snapshot, name, volume.Settings{Owner: &owner}))
}

func (r *rig) info(name string) volume.Info {
	info, err := r.Info(name)
	r.must(err)
	return info
}

func (r *rig) used(user string) float64 {
	used, err := r.keeper.count(r.Context(), user, true)
	r.must(err)
	return float64(used) / unit
}

type bill = map[string]float64

func (r *rig) expect(want bill) {
	r.Helper()
	got := bill{}
	for user := range want {
		got[user] = r.used(user)
	}
	if !maps.Equal(got, want) {
		r.Fatalf("the users pay %v, want %v", got, want)
	}
}

func TestWhoeverKeepsDataPaysForIt(t *testing.T) {
	// Both volumes get data of their own, so only the snapshot sees what they began with.
	diverge := func(r *rig) {
		r.clone("a@s", "b", "bob")
		r.overwrite("a", 0, unit)
		r.overwrite("b", 0, unit)
	}
	for name, test := range map[string]struct {
		do   func(*rig)
		want bill
	}{
		"snapshot": {diverge, bill{"ann": 2, "bob": 1}},
		"deleted snapshot": {func(r *rig) {
			diverge(r)
			r.must(r.DeleteSnapshot("a@s"))
		}, bill{"ann": 1, "bob": 2}},
		"overwritten after the deletion": {func(r *rig) {
			r.clone("a@s", "b", "bob")
			r.must(r.DeleteSnapshot("a@s"))
			r.overwrite("a", 0, unit)
			r.overwrite("b", 0, unit/4)
		}, bill{"ann": 1, "bob": 1.25}},
		"another snapshot keeps half": {func(r *rig) {
			r.overwrite("a", 0, unit/2)
			r.snapshot("a@t")
			diverge(r)
			r.must(r.DeleteSnapshot("a@s"))
		}, bill{"ann": 2, "bob": 1.5}},
		"deleted volume": {func(r *rig) {
			diverge(r)
			r.must(r.Delete("a"))
		}, bill{"ann": 0, "bob": 2}},
		"name used again": {func(r *rig) {
			diverge(r)
			r.must(r.Delete("a"), r.CreateWith("a", unit, volume.Settings{Owner: new("ann")}))
		}, bill{"ann": 1, "bob": 2}},
		"deleted clone": {func(r *rig) {
			diverge(r)
			r.must(r.DeleteSnapshot("a@s"), r.Delete("b"))
		}, bill{"ann": 1, "bob": 0}},
		"shrunk clone": {func(r *rig) {
			r.clone("a@s", "b", "bob")
			r.must(r.Resize("b", unit/4, volume.ResizeOptions{Shrink: true}), r.Delete("a"))
		}, bill{"ann": 0, "bob": 1}},
		"shrunk under a snapshot": {func(r *rig) {
			r.must(r.Resize("a", unit/4, volume.ResizeOptions{Shrink: true}))
		}, bill{"ann": 1}},
		"restored": {func(r *rig) {
			r.overwrite("a", 0, unit)
			r.snapshot("a@t")
			r.clone("a@t", "b", "bob")
			r.overwrite("b", 0, unit)
			r.must(r.Restore("a@s", false), r.DeleteSnapshot("a@t"))
		}, bill{"ann": 1, "bob": 2}},
		"several clones": {func(r *rig) {
			diverge(r)
			for name, owner := range map[string]string{"b2": "bob", "c": "cat"} {
				r.clone("a@s", name, owner)
				r.overwrite(name, 0, unit)
			}
			r.clone("a@s", "untouched", "dan")
			r.must(r.DeleteSnapshot("a@s"))
		}, bill{"ann": 1, "bob": 3, "cat": 2, "dan": 1}},
		"clones of different snapshots": {func(r *rig) {
			diverge(r)
			r.snapshot("a@t")
			r.clone("a@t", "c", "cat")
			r.overwrite("c", 0, unit)
			r.overwrite("a", 0, unit/2)
			r.must(r.DeleteSnapshot("a@s"), r.DeleteSnapshot("a@t"))
		}, bill{"ann": 1, "bob": 2, "cat": 1.5}},
		"two clones beside another user's": {func(r *rig) {
			diverge(r)
			r.snapshot("a@t")
			r.clone("a@s", "b2", "bob")
			r.clone("a@t", "c", "cat")
			for _, name := range []string{"a", "b2", "c"} {
				r.overwrite(name, 0, unit)
			}
			r.must(r.DeleteSnapshot("a@s"), r.DeleteSnapshot("a@t"))
		}, bill{"ann": 1, "bob": 3, "cat": 2}},
		"clone of a clone": {func(r *rig) {
			diverge(r)
			r.snapshot("b@s")
			r.clone("b@s", "c", "cat")
			r.overwrite("c", 0, unit)
			r.must(r.Delete("a"))
			r.expect(bill{"ann": 0, "bob": 2, "cat": 1})
			r.must(r.Delete("b"))
		}, bill{"ann": 0, "bob": 0, "cat": 3}},
		"new owner": {func(r *rig) {
			diverge(r)
			r.must(r.DeleteSnapshot("a@s"), r.Configure("b", volume.Settings{Owner: new("cat")}))
		}, bill{"ann": 1, "bob": 0, "cat": 2}},
	} {
		withServer(t, name, func(r *rig) {
			test.do(r)
			r.expect(test.want)
			r.restart()
			r.expect(test.want)
		})
	}
}

func TestAnExportIsPaidForByWhoeverExports(t *testing.T) {
	withServer(t, "", func(r *rig) {
		r.must(r.DeleteSnapshot("a@s"))
		from, to := io.Pipe()
		go func() { _ = to.CloseWithError(r.SendAs(r.Context(), to, "a", "", "bob")) }()
		synctest.Wait()
		r.overwrite("a", 0, unit)
		r.expect(bill{"ann": 1, "bob": 1})
		_, err := io.Copy(io.Discard, from)
		r.must(err)
		r.expect(bill{"ann": 1, "bob": 0})
	})
}

func TestAScheduleWaitsWhileItsOwnerIsOverTheQuota(t *testing.T) {
	withServer(t, "", func(r *rig) {
		r.quota.Store(3 * unit)
		r.must(r.Configure("a", volume.Settings{SnapshotEvery: new(10 * time.Second), SnapshotsKept: new(100)}))
		for range 10 {
			r.overwrite("a", 0, unit)
			r.restart()
		}
		paused := r.info("a")
		if used := r.used("ann"); used > 5 || !strings.Contains(paused.QuotaWarning, "paused") {
			r.Fatalf("ann has %v, with the warning %q", used, paused.QuotaWarning)
		}
		r.quota.Store(0)
		time.Sleep(5 * time.Second)
		if got := r.info("a"); got.Snapshots <= paused.Snapshots || got.QuotaWarning != "" {
			r.Fatalf("%d snapshots have become %d, with the warning %q", paused.Snapshots, got.Snapshots, got.QuotaWarning)
		}
	})
}

func TestHistoryKeepsTheNewestCommitsThatFit(t *testing.T) {
	withServer(t, "", func(r *rig) {
		r.quota.Store(4 * unit)
		r.must(r.DeleteSnapshot("a@s"), r.Configure("a", volume.Settings{History: new(5 * time.Minute)}))
		// reaches checks that the history has just the last n states before the present one.
		reaches := func(n int) {
			r.Helper()
			for back := 0; back <= n+1; back++ {
				name := fmt.Sprint("a@back", back)
				_, err := r.CreateSnapshotAt(name, time.Now().Add(-time.Duration(back)*10*time.Second-5*time.Second))
				if back > n && errors.Is(err, volume.ErrInvalid) {
					break
				}
				v, attachErr := r.Attach(name, "test")
				r.must(err, attachErr)
				got := []byte{0}
				_, err = v.ReadAt(got, 0)
				if r.must(err, v.Close(), r.DeleteSnapshot(name)); back > n || got[0] != r.writes-byte(back) {
					r.Fatalf("%d commits back is write %d of %d", back, got[0], r.writes)
				}
			}
			r.expect(bill{"ann": float64(1 + n)})
		}
		for range 8 {
			r.overwrite("a", 0, unit)
		}
		if reaches(3); !strings.Contains(r.info("a").QuotaWarning, "history") {
			r.Fatal("there is no warning")
		}

		// A lower quota takes nothing away, and lets nothing grow.
		r.quota.Store(unit)
		r.restart()
		time.Sleep(4 * time.Second)
		reaches(3)
		for range 5 {
			r.overwrite("a", 0, unit)
		}
		reaches(3)

		time.Sleep(6 * time.Minute)
		if r.expect(bill{"ann": 1}); r.info("a").QuotaWarning != "" {
			r.Fatal("the warning outlasts the window")
		}
	})
}

func TestAVolumeThatCannotBeCountedHoldsUpNoRequestForLong(t *testing.T) {
	withServer(t, "", func(r *rig) {
		r.quota.Store(unit)
		keeper := &Keeper{User: r.keeper.User, Volumes: r.List, ObjectBytes: r.keeper.ObjectBytes}
		keeper.RefreshUsage = func(ctx context.Context, _ string) { <-ctx.Done() }
		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		defer cancel()
		release, err := keeper.AdmitVolume(ctx, "bob", unit)
		r.must(err)
		release()
		_, err = keeper.Usage(ctx, []users.User{{ID: "ann"}, {ID: "bob"}})
		r.must(err, ctx.Err())
	})
}

func TestAnIdleServerSeldomListsTheStore(t *testing.T) {
	withServer(t, "", func(r *rig) {
		r.quota.Store(4 * unit)
		r.must(r.Configure("a", volume.Settings{History: new(time.Hour)}))
		before := r.listings.Load()
		time.Sleep(5 * time.Minute)
		if n := r.listings.Load() - before; n > 12 {
			r.Fatalf("the volumes were listed %d times", n)
		}
	})
}
