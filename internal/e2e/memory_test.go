package e2e

import (
	"encoding/json"
	"testing"

	"github.com/varve-storage/varve/client"
)

func TestTheServerFollowsItsMemoryLimit(t *testing.T) {
	t.Setenv("GOMEMLIMIT", "128MiB")
	t.Setenv("VARVE_WRITE_CACHE", "24M")
	s := serve(t, 32*mib)
	var status client.Status
	must(t, json.Unmarshal(s.varve("status", "--json"), &status))
	if status.ReadCacheLimitBytes != 16*mib || status.WriteCacheLimitBytes != 24*mib {
		t.Errorf("the caches may hold %d and %d bytes", status.ReadCacheLimitBytes, status.WriteCacheLimitBytes)
	}
	// The largest request is more than the buffers hold.
	c, data := s.dial(), randomBytes(newRandom(t), 32*mib)
	must(t, c.Write(data, 0, false))
	expect(t, c, 0, data)
}
