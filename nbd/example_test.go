package nbd_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"sync"

	"github.com/varve-storage/varve/internal/nbdtest"
	"github.com/varve-storage/varve/nbd"
)

// ramDisk is a device in memory. It is also the set of exports, with itself as the only one.
type ramDisk struct {
	mu   sync.RWMutex // guards the content of data
	data []byte
}

func (d *ramDisk) List(nbd.Client) ([]string, error) { return []string{"ram"}, nil }

func (d *ramDisk) Open(name string, _ nbd.Client) (nbd.Device, error) {
	if name != "ram" {
		return nil, fmt.Errorf("no export is named %q", name)
	}
	return d, nil
}

func (d *ramDisk) ReadAt(p []byte, off int64) (int, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return copy(p, d.data[off:]), nil
}

func (d *ramDisk) WriteAt(p []byte, off int64) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return copy(d.data[off:], p), nil
}

func (d *ramDisk) Size() int64    { return int64(len(d.data)) }
func (d *ramDisk) ReadOnly() bool { return false }
func (d *ramDisk) Commit() error  { return nil } // memory cannot be made durable
func (d *ramDisk) Close() error   { return nil }

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// This serves a disk of 1 MiB from memory.
func Example() {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	server := nbd.NewServer(&ramDisk{data: make([]byte, 1<<20)}, nbd.Options{})
	go func() { check(server.Serve(listener)) }()

	// Any client can use nbd://ADDRESS/ram, such as QEMU or nbdcopy. This one is from Varve's tests.
	client, err := nbdtest.Dial("tcp", listener.Addr().String(), "ram")
	check(err)
	check(client.Write([]byte("hello"), 4096, false))
	text := make([]byte, 5)
	check(client.Read(text, 4096))
	fmt.Printf("%d bytes, with %q at 4096\n", client.Size(), text)

	check(client.Close())
	check(server.Shutdown(context.Background()))
	// Output: 1048576 bytes, with "hello" at 4096
}
