package volume

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/clock/clocktest"
	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/local"
)

// site is a local store that is copied, or copied to.
type site struct {
	t    *testing.T
	path string
}

func newSite(t *testing.T) site { return site{t, t.TempDir()} }

// run calls f while a server has the store, and then stops that.
func (s site) run(f func(c *Catalog), tune ...func(*shared)) {
	s.t.Helper()
	st, err := local.Open(s.path)
	must(s.t, err)
	c := open(s.t, st, tune...)
	defer closeCatalog(s.t, c)
	f(c)
}

func (s site) eachFile(f func(relative string)) {
	s.t.Helper()
	must(s.t, fs.WalkDir(os.DirFS(s.path), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			f(path)
		}
		return err
	}))
}

func (s site) glob(pattern string) []string {
	paths, err := filepath.Glob(filepath.Join(s.path, pattern))
	must(s.t, err)
	return paths
}

func copyFile(from, to string) error {
	content, err := os.ReadFile(from)
	return errors.Join(err, os.WriteFile(to, content, 0o600))
}

// copyTo removes nothing, as cp -r does not.
func (s site) copyTo(to site, transfer func(from, to string) error) {
	s.t.Helper()
	s.eachFile(func(path string) {
		must(s.t, os.MkdirAll(filepath.Dir(filepath.Join(to.path, path)), 0o700))
		must(s.t, transfer(filepath.Join(s.path, path), filepath.Join(to.path, path)))
	})
}

func (s site) sums() map[string][sha256.Size]byte {
	sums := map[string][sha256.Size]byte{}
	s.eachFile(func(path string) {
		content, err := os.ReadFile(filepath.Join(s.path, path))
		must(s.t, err)
		sums[path] = sha256.Sum256(content)
	})
	return sums
}

var quietly = Options{Logger: slog.New(slog.DiscardHandler)}

// shows wants a check, a salvage and two servers in turn to find just that in the volume
// "v", or no such volume if it is nil.
func (s site) shows(want []byte) {
	s.t.Helper()
	before := s.sums()
	report, checkErr := CheckStore(s.t.Context(), s.path, "v", quietly, nil)
	image := make(imageInMemory, len(want))
	salvaged, salvageErr := Salvage(s.t.Context(), s.path, "v", quietly, image, nil)
	if !maps.Equal(before, s.sums()) {
		s.t.Fatal("a check or a salvage changed the store")
	}
	if want == nil && (!errors.Is(checkErr, ErrNotFound) || !errors.Is(salvageErr, ErrNotFound)) {
		s.t.Fatalf("the deleted volume gave %v and %v", checkErr, salvageErr)
	} else if want != nil && (errors.Join(checkErr, salvageErr) != nil || !report.OK() || salvaged.Lost != nil || !bytes.Equal(image, want)) {
		s.t.Fatalf("the check gave %+v and %v, and salvage %+v and %v, or wrong data", report, checkErr, salvaged, salvageErr)
	}
	for range 2 {
		s.run(func(c *Catalog) {
			if got, err := content(c, "v"); !bytes.Equal(got, want) || (want == nil) != errors.Is(err, ErrNotFound) {
				s.t.Fatalf("the server gave %d bytes, %.8x, and %v; want %d, %.8x", len(got), got, err, len(want), want)
			}
		})
	}
}

const copiedBytes = 16 * BlockSize

// put fills the volume "v" with a byte, in several commits, and makes it if need be.
func put(t *testing.T, c *Catalog, b byte) {
	t.Helper()
	if err := c.Create("v", copiedBytes); !errors.Is(err, ErrExists) {
		must(t, err)
	}
	v := attach(t, c, "v")
	for off := int64(0); off < copiedBytes; off += 4 * BlockSize {
		write(t, v, fill(b, 4*BlockSize), off)
		must(t, v.Commit())
	}
	v.disk.Wait()
	must(t, v.Close())
}

func (s site) put(b byte) { s.run(func(c *Catalog) { put(s.t, c, b) }) }

// overwrite leaves no file of the last content.
func (s site) overwrite(b byte) {
	s.run(func(c *Catalog) {
		put(s.t, c, b)
		must(s.t, c.Compact(s.t.Context(), "v", nil))
	})
}

func (s site) deleteVolume() { s.run(func(c *Catalog) { must(s.t, c.Delete("v")) }) }

func TestACopyOverAnEarlierCopy(t *testing.T) {
	for name, nights := range map[string]func(t *testing.T, live, backup site){
		"old files stay": func(_ *testing.T, live, backup site) {
			live.put(1)
			live.copyTo(backup, copyFile)
			live.overwrite(3)
			live.copyTo(backup, copyFile)
			live.overwrite(2)
		},
		"the earlier was taken while a server ran": func(t *testing.T, live, backup site) {
			live.run(func(c *Catalog) {
				put(t, c, 1)
				live.copyTo(backup, copyFile)
			})
			live.overwrite(2)
		},
		"the earlier was written to": func(_ *testing.T, live, backup site) {
			live.put(1)
			live.copyTo(backup, copyFile)
			for b := range byte(3) {
				backup.put(7 + b)
			}
			live.put(2)
		},
		"the volume was made again": func(_ *testing.T, live, backup site) {
			live.put(1)
			live.overwrite(3)
			live.copyTo(backup, copyFile)
			live.deleteVolume()
			live.put(2)
		},
		"the volume was made again with the same file numbers": func(t *testing.T, live, backup site) {
			live.put(1)
			live.put(3)
			live.copyTo(backup, copyFile)
			must(t, os.RemoveAll(filepath.Join(live.path, "volumes")))
			live.put(2)
		},
		"the earlier has a deletion that a crash cut short": func(t *testing.T, live, backup site) {
			live.put(1)
			live.copyTo(backup, copyFile)
			live.deleteVolume()
			live.put(2)
			must(t, os.WriteFile(filepath.Join(backup.path, "volumes/v/deleted"), nil, 0o600))
		},
		"the earlier has only the marker of a deletion that is not on record": func(t *testing.T, live, backup site) {
			must(t, os.MkdirAll(filepath.Join(backup.path, "volumes/v"), 0o700))
			must(t, os.WriteFile(filepath.Join(backup.path, "volumes/v/deleted"), nil, 0o600))
			live.put(2)
		},
		"the volume was deleted and put back": func(t *testing.T, live, backup site) {
			live.put(2)
			saved := newSite(t)
			live.copyTo(saved, copyFile)
			live.deleteVolume()
			live.copyTo(backup, copyFile)
			saved.copyTo(live, copyFile)
			live.shows(fill(2, copiedBytes))
		},
		"the volume was put back, and then served by an earlier version": func(t *testing.T, live, _ site) {
			live.put(2)
			saved := newSite(t)
			live.copyTo(saved, copyFile)
			live.put(3)
			live.deleteVolume()
			saved.copyTo(live, copyFile)
			live.shows(fill(2, copiedBytes))
			live.forgetWritten()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			live, backup := newSite(t), newSite(t)
			nights(t, live, backup)
			live.copyTo(backup, copyFile)
			backup.shows(fill(2, copiedBytes))
			if got := backup.glob("volumes/v/*"); len(got) > len(live.glob("volumes/v/*")) {
				t.Errorf("old files stay: %v", got)
			}
			live.put(4)
			live.copyTo(backup, copyFile)
			backup.shows(fill(4, copiedBytes))
		})
	}
}

// The live store's manifest does not change, as the commits go to a log that is open.
func TestACrashedStoreOverACopyThatWasTriedOut(t *testing.T) {
	live, backup := newSite(t), newSite(t)
	live.run(func(c *Catalog) {
		v := create(t, c, "v", BlockSize)
		for b := range byte(3) {
			write(t, v, fill(b+1, BlockSize), 0)
			must(t, v.Commit())
			live.copyTo(backup, copyFile)
			backup.shows(fill(b+1, BlockSize))
		}
	})
}

func TestCheckingACopyDoesNotMakeItTheNewer(t *testing.T) {
	for name, ahead := range map[string]time.Duration{"with a right clock": 0, "after the clock was ahead": year} {
		t.Run(name, func(t *testing.T) {
			live, backup := newSite(t), newSite(t)
			live.run(func(c *Catalog) { put(t, c, 1) }, func(s *shared) { s.Now = clocktest.Boot(ahead).Now })
			live.copyTo(backup, copyFile)
			live.run(func(c *Catalog) { snap(t, c, "v@s") })
			for range 3 {
				backup.run(func(c *Catalog) {
					must(t, errorOf(c.Check(t.Context(), "v", nil)))
					must(t, openDisk(t, c, "v").Set().Checkpoint()) // as a scrub does
				})
			}
			live.copyTo(backup, copyFile)
			backup.run(func(c *Catalog) { holds(t, c, "v@s", fill(1, copiedBytes)) })
		})
	}
}

// On another machine, a server records the new boot in the timeline and counts for the quotas.
func TestAServersOwnRecordsDoNotMakeACopyTheNewer(t *testing.T) {
	for name, settings := range map[string]Settings{"timeline": {History: new(time.Hour)}, "usage": {Owner: new("ann")}} {
		t.Run(name, func(t *testing.T) {
			live, backup := newSite(t), newSite(t)
			live.run(func(c *Catalog) {
				must(t, c.CreateWith("v", copiedBytes, settings))
				put(t, c, 1)
				snap(t, c, "v@old")
				put(t, c, 2)
				drain(t, attach(t, c, "v"))
				live.copyTo(backup, copyFile)
				snap(t, c, "v@s")
			})
			backup.run(func(c *Catalog) {
				must(t, c.Compact(t.Context(), "v", nil))
			}, func(s *shared) { s.Now = clocktest.Boot(0).Now })
			live.copyTo(backup, copyFile)
			backup.run(func(c *Catalog) { holds(t, c, "v@s", fill(2, copiedBytes)) })
		})
	}
}

// forgetWritten leaves the manifest of "v" as a version that does not know that field writes it.
func (s site) forgetWritten() {
	s.t.Helper()
	st, err := local.Open(s.path)
	must(s.t, err)
	dir, err := store.Seize(st, volumePath("v"), "test")
	must(s.t, err)
	path := s.glob("volumes/v/*." + string(datafile.Manifest))[0]
	id, _ := datafile.ParseName(filepath.Base(path))
	text, err := datafile.ReadDocument(dir, id.Number, id.Role)
	must(s.t, errors.Join(err, dir.Remove(id.Name())))
	must(s.t, datafile.WriteDocument(dir, id.Number, id.Role, regexp.MustCompile(`"written":"\d+",`).ReplaceAll(text, nil)))
	must(s.t, errors.Join(os.Chtimes(path, time.Now(), time.Now()), st.Close())) // the kernel's own stamp is coarse
}

func TestACopyOfAStoreThatAnEarlierVersionChangedMeanwhile(t *testing.T) {
	live, backup := newSite(t), newSite(t)
	live.put(1)
	live.run(func(c *Catalog) { snap(t, c, "v@first") })
	live.copyTo(backup, copyFile)
	live.run(func(c *Catalog) { snap(t, c, "v@second") })
	live.forgetWritten()
	live.run(func(c *Catalog) { must(t, errorOf(c.Check(t.Context(), "v", nil))) })
	live.copyTo(backup, copyFile)
	backup.run(func(c *Catalog) { holds(t, c, "v@second", fill(1, copiedBytes)) })
}

// Both stores give the same number to the file that their compaction writes.
func TestCompactingACopyDoesNotMakeItTheNewer(t *testing.T) {
	for _, snapshots := range []bool{false, true} {
		live, backup := newSite(t), newSite(t)
		live.run(func(c *Catalog) {
			put(t, c, 1)
			v := attach(t, c, "v")
			drain(t, v)
			write(t, v, fill(1, copiedBytes/2), 0)
		})
		live.copyTo(backup, copyFile)
		for _, s := range []site{live, backup} {
			s.run(func(c *Catalog) {
				if must(t, c.Compact(t.Context(), "v", nil)); s == backup {
					must(t, errorOf(c.Check(t.Context(), "v", nil)))
				} else if snapshots {
					snap(t, c, "v@s")
				}
			})
		}
		live.copyTo(backup, copyFile)
		if backup.shows(fill(1, copiedBytes)); snapshots {
			backup.run(func(c *Catalog) { holds(t, c, "v@s", fill(1, copiedBytes)) })
		}
	}
}

func TestACopyKeepsItsNewerDataUnderAnOlderStore(t *testing.T) {
	live, backup := newSite(t), newSite(t)
	live.put(1)
	live.copyTo(backup, copyFile)
	backup.overwrite(2)
	live.copyTo(backup, copyFile)
	backup.shows(fill(2, copiedBytes))
}

func TestADeletedVolumeStaysDeletedInACopy(t *testing.T) {
	live, backup, moved := newSite(t), newSite(t), newSite(t)
	live.put(1)
	live.copyTo(backup, copyFile)
	live.deleteVolume()
	live.copyTo(backup, copyFile)
	backup.shows(nil)

	// Nothing was destroyed, and it can be put back there and in a store that has moved.
	aside := site{t, backup.glob("leftovers/*")[0]}
	live.copyTo(moved, copyFile)
	for _, s := range []site{backup, moved} {
		s.shows(nil)
		aside.copyTo(s, copyFile)
		s.shows(fill(1, copiedBytes))
	}
}

func TestADeletionIsFinishedInACopy(t *testing.T) {
	live, backup := newSite(t), newSite(t)
	live.put(1)
	must(t, os.WriteFile(filepath.Join(live.path, "volumes/v/deleted"), nil, 0o600))
	live.copyTo(backup, copyFile)
	live.shows(nil)
	backup.shows(nil)
}

func TestAVolumeThatIsMadeAgainRepeatsNoFileName(t *testing.T) {
	live := newSite(t)
	live.put(1)
	before := live.glob("volumes/v/*")
	live.deleteVolume()
	live.put(1)
	if after := live.glob("volumes/v/*"); slices.ContainsFunc(after, func(path string) bool { return slices.Contains(before, path) }) {
		t.Errorf("%v, and then %v", before, after)
	}
}

func TestACopyWhoseLatestManifestIsLostIsRefused(t *testing.T) {
	for name, test := range map[string]struct {
		change func(live site)
		harm   func(path string) error
	}{
		"missing, after writes": {func(live site) { live.put(2) }, os.Remove},
		"empty, after writes":   {func(live site) { live.put(2) }, func(path string) error { return os.Truncate(path, 0) }},
		"altered, with no file to prove it": {func(live site) { live.run(func(c *Catalog) { snap(t, c, "v@s") }) }, func(path string) error {
			content, err := os.ReadFile(path)
			return errors.Join(err, os.WriteFile(path, flip(200)(content), 0o600))
		}},
	} {
		live, backup := newSite(t), newSite(t)
		live.put(1)
		live.copyTo(backup, copyFile)
		test.change(live)
		live.copyTo(backup, copyFile)
		must(t, test.harm(slices.Max(backup.glob("volumes/v/*."+string(datafile.Manifest)))))
		before := backup.glob("volumes/v/*")
		if report, err := CheckStore(t.Context(), backup.path, "v", quietly, nil); err != nil || report.OK() {
			t.Errorf("%s: the check gave %+v and %v", name, report, err)
		}
		backup.run(func(c *Catalog) {
			if _, err := content(c, "v"); !errors.Is(err, ErrDamaged) || !slices.Equal(before, backup.glob("volumes/v/*")) {
				t.Errorf("%s: got %v, or files were removed", name, err)
			}
		})
	}
}

func TestAServerNeverChangesAHardLinkedCopy(t *testing.T) {
	live, whileRunning, whileStopped := newSite(t), newSite(t), newSite(t)
	var sums map[string][sha256.Size]byte
	live.run(func(c *Catalog) {
		for b := range byte(4) { // which leaves open files, finished ones and spares
			put(t, c, b+1)
		}
		d := openDisk(t, c, "v")
		must(t, d.Compactor().Exclusively(t.Context(), func() error {
			live.copyTo(whileRunning, os.Link)
			return nil
		}))
		sums = whileRunning.sums()
		for b := range byte(8) {
			put(t, c, b+5)
		}
	}, tiny)
	if !maps.Equal(sums, whileRunning.sums()) {
		t.Error("the server changed a copy that was taken while it ran")
	}
	whileRunning.shows(fill(4, copiedBytes))

	live.copyTo(whileStopped, os.Link)
	sums = whileStopped.sums()
	live.run(func(c *Catalog) {
		if put(t, c, 20); !maps.Equal(sums, whileStopped.sums()) {
			t.Error("the server changed a copy that was taken while it was stopped")
		}
		whileStopped.shows(fill(12, copiedBytes))
	}, tiny)
}
