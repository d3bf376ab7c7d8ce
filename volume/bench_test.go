package volume

import (
	"testing"

	"github.com/varve-storage/varve/internal/store/mem"
)

// BenchmarkRequests measures the requests that an NBD connection serves most, on a store
// that costs next to nothing.
func BenchmarkRequests(b *testing.B) {
	const stored, cached = 0, 8 * BlockSize
	p := fill(1, BlockSize)
	for _, bench := range []struct {
		name    string
		request func(*Volume) bool
	}{
		{"read from the write cache", func(v *Volume) bool { return v.TryReadAt(p, cached) }},
		{"read from the read cache", func(v *Volume) bool { return v.TryReadAt(p, stored) }},
		{"write", func(v *Volume) bool { return op{cached, BlockSize, p}.onVolume(v) == nil }},
		{"write part of a block", func(v *Volume) bool { return op{cached + 512, 512, p[:512]}.onVolume(v) == nil }},
		{"commit nothing", func(v *Volume) bool { return v.Commit() == nil }},
		{"write and commit", func(v *Volume) bool { return errorOf(v.WriteAt(p, cached)) == nil && v.Commit() == nil }},
	} {
		b.Run(bench.name, func(b *testing.B) {
			c := open(b, mem.New(1))
			defer closeCatalog(b, c)
			v := create(b, c, "v", 1<<20)
			write(b, v, p, stored)
			drain(b, v)
			expect(b, v, stored, p)
			write(b, v, p, cached)
			b.ReportAllocs()
			for b.Loop() {
				if !bench.request(v) {
					b.Fatal("the request failed or had to wait")
				}
			}
		})
	}
}
