package hdfs

import (
	"bytes"
	"testing"

	"github.com/varve-storage/varve/internal/store/hdfs/hdfstest"
)

func TestConformanceWithLocalReads(t *testing.T) {
	conform(t, hdfstest.Shared(t), Options{LocalReads: true})
}

func TestALocalReplicaIsReadIfItsDatanodeAllows(t *testing.T) {
	for _, allowed := range []bool{true, false} {
		s, d := ownNew(t, hdfstest.Shared(t).URL(), Options{LocalReads: true})
		if !allowed {
			s.localReplicas.user = "stranger"
		}
		want, got := noise(100_000), make([]byte, 90_000)
		closed(t, d, "f", want)
		r := must(d.Open("f"))
		reads(t, r, 0, want)
		if r.TryReadAt(got, 10_000) != allowed || (allowed && !bytes.Equal(got, want[10_000:])) || r.TryReadAt(got, 10_001) {
			t.Errorf("with allowed %t: the wrong answer, or wrong bytes", allowed)
		}
		expect(t, r.Close(), nil)
	}
}
