package readcache

import (
	"bytes"
	"testing"

	"github.com/varve-storage/varve/datafile"
	"github.com/varve-storage/varve/internal/blocks"
)

var file = FileOf("v", 3, 7)

// key returns the key of the nth record of the file.
func key(n int) Key { return Key{file, int64(n) * datafile.BlockRecordBytes} }

func block(n int) []byte { return bytes.Repeat([]byte{byte(n)}, blocks.Size) }

func TestTheCacheKeepsToItsLimitAndUsesIt(t *testing.T) {
	for _, limit := range []int64{0, blocks.Size, shards * blocks.Size, 1 << 20} {
		c, p := New(limit), block(0)
		for n := range 1000 {
			if c.Put(key(n), block(n)); c.UsedBytes() > limit {
				t.Fatalf("%d bytes are cached under a limit of %d", c.UsedBytes(), limit)
			}
		}
		var hitBytes int64
		for n := range 1000 {
			if !c.Get(key(n), p, 0) {
				continue
			}
			if hitBytes += blocks.Size; !bytes.Equal(p, block(n)) {
				t.Fatalf("record %d has the content of another", n)
			}
		}
		if want := limit - limit%(shards*blocks.Size); hitBytes != want || c.UsedBytes() != want {
			t.Errorf("under a limit of %d, %d bytes are used and %d are found", limit, c.UsedBytes(), hitBytes)
		}
	}
}

func TestTheLeastRecentlyUsedBlockGoesFirst(t *testing.T) {
	c := New(1 << 20)
	c.Put(key(0), block(0))
	c.Put(key(1), block(1))
	for n := 2; n < 1000; n++ {
		if c.Put(key(n), block(n)); !c.Get(key(0), nil, 0) {
			t.Fatalf("a block that is in use went for block %d", n)
		}
	}
	if c.Get(key(1), nil, 0) {
		t.Error("a block that is not in use has stayed")
	}
}

func TestABlockIsFoundOnlyUnderItsOwnFileAndOffset(t *testing.T) {
	c := New(1 << 20)
	c.Put(key(1), block(1))
	at := key(1).Offset
	if !c.Get(Key{FileOf("v", 3, 7), at}, nil, 0) {
		t.Error("another reader of the file does not find the block")
	}
	for what, other := range map[string]Key{
		"directory": {FileOf("w", 3, 7), at}, "number": {FileOf("v", 4, 7), at}, "salt": {FileOf("v", 3, 7+shards), at}, "offset": {file, at + 1},
	} {
		if c.Get(other, nil, 0) {
			t.Errorf("the block is found under another %s", what)
		}
	}
}

func TestBlocksAreCopiedInAndOut(t *testing.T) {
	c, data, p := New(1<<20), block(1), make([]byte, 3)
	copy(data[100:], "abc")
	c.Put(key(0), data)
	clear(data)
	if !c.Get(key(0), p, 100) || string(p) != "abc" {
		t.Errorf("got %q", p)
	}
}

func TestOnlyARecentKeyWasSeenLately(t *testing.T) {
	c := New(0)
	if c.SeenLately(key(1)) || c.SeenLately(key(2)) || !c.SeenLately(key(1)) {
		t.Error("the second call for a key, and only that, must report it")
	}
	for n := range 16 << recentBits {
		c.SeenLately(key(n + 3))
	}
	if c.SeenLately(key(1)) {
		t.Error("a key is remembered for ever")
	}
}
