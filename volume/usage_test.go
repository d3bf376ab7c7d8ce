package volume

import (
	"errors"
	"maps"
	"testing"
	"testing/synctest"
	"time"

	"github.com/varve-storage/varve/internal/store/mem"
)

func TestEveryServerKnowsWhoPays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 8 * BlockSize
		s, ticking := mem.New(1), func(s *shared) { s.tick = time.Second }
		a, b := server(t, s, "a", ticking), server(t, s, "b", ticking)
		defer closeCatalog(t, b)
		overwrite := func(c *Catalog, name string) {
			time.Sleep(time.Millisecond) // so that the commit has a time of its own
			v := attach(t, c, name)
			write(t, v, fill(1, size), 0)
			drain(t, v)
			must(t, v.Close())
		}
		expect := func(ann, bob int64, servers ...*Catalog) {
			t.Helper()
			time.Sleep(7 * time.Second)
			for _, c := range servers {
				list, err := c.List()
				must(t, err)
				got := map[string]int64{"ann": 0}
				for _, v := range list {
					got[v.Owner] += v.UsageByUser[v.Owner] / size
				}
				if want := (map[string]int64{"ann": ann, "bob": bob}); !maps.Equal(got, want) {
					t.Errorf("server %s finds %v, want %v", c.shared.Node.Self().ID, got, want)
				}
			}
		}
		must(t, a.CreateWith("v", size, Settings{Owner: new("ann")}))
		overwrite(a, "v")
		snap(t, a, "v@s")
		must(t, errors.Join(a.CloneWith("v@s", "w", Settings{Owner: new("bob")}), a.HandOver("w", "b")))
		overwrite(a, "v")
		overwrite(b, "w")
		expect(2, 1, a, b)
		must(t, a.DeleteSnapshot("v@s"))
		expect(1, 2, a, b)
		must(t, b.Configure("w", Settings{History: new(time.Hour)}))
		overwrite(b, "w")
		must(t, a.Delete("v"))
		expect(0, 3, a, b)
		closeCatalog(t, a)
		expect(0, 3, b)
	})
}
