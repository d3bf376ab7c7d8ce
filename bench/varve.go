package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/varve-storage/varve/client"
)

// Keys of its own keep Varve from saving a pair in the user's home.
var accessKey, secretKey = rand.Text(), rand.Text()

func environment() []string {
	return append(os.Environ(), "VARVE_ACCESS_KEY="+accessKey, "VARVE_SECRET_KEY="+secretKey)
}

// varve is a running Varve server.
type varve struct {
	*process
	*client.Client
	bench              *bench
	store, socket, url string
}

func freeAddress() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

// serve starts Varve on a store: a name within the suite's directory, or a URL.
func (b *bench) serve(store string, flags ...string) (*varve, error) {
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	if !strings.Contains(store, "://") {
		store = b.path(store)
	}
	v := &varve{bench: b, store: store, socket: b.path(rand.Text()[:6] + ".sock"), url: "http://" + address}
	if v.Client, err = client.New(v.url, accessKey, secretKey); err != nil {
		return nil, err
	}
	v.process, err = b.start(func() bool {
		_, err := v.get("/healthz")
		return err == nil
	}, slices.Concat(b.wrapper, []string{b.binary, "serve", "--store", store, "--nbd", "unix:" + v.socket, "--http", address, "--s3", "127.0.0.1:0"}, flags)...)
	return v, err
}

func (v *varve) get(path string) (string, error) {
	resp, err := (&http.Client{Timeout: startTimeout}).Get(v.url + path)
	if err != nil {
		return "", err
	}
	body, err := io.ReadAll(resp.Body)
	return string(body), errors.Join(err, resp.Body.Close())
}

func (v *varve) metric(name string) (value float64, err error) {
	all, err := v.get("/metrics")
	if err == nil {
		_, rest, _ := strings.Cut(all, "\nvarve_"+name+" ")
		_, err = fmt.Sscan(rest, &value)
	}
	return value, err
}

// create makes a volume and, unless fill is empty, writes all of it with that job.
func (v *varve) create(name string, sizeBytes int64, fill job) (export, error) {
	t := export{"nbd+unix:///" + name + "?socket=" + v.socket, sizeBytes}
	_, err := v.CreateVolume(v.bench.ctx, client.VolumeSpec{Name: name, SizeBytes: sizeBytes})
	if err == nil && fill != (job{}) {
		_, err = v.bench.fio(t, fill)
	}
	return t, err
}

// command returns how many seconds a varve command takes, from start to exit.
func (v *varve) command(args ...string) (float64, error) {
	cmd := exec.CommandContext(v.bench.ctx, v.bench.binary, args...)
	cmd.Env = append(environment(), "VARVE_URL="+v.url)
	start := time.Now()
	_, err := output(cmd)
	return time.Since(start).Seconds(), err
}

// eachFile visits the files of a local store, skipping those that vanish meanwhile.
func (v *varve) eachFile(visit func(path string, size int64)) {
	_ = filepath.WalkDir(v.store, func(path string, entry fs.DirEntry, err error) error { // which returns no error
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				visit(path, info.Size())
			}
		}
		return nil
	})
}

// storedBytes counts every file of the store, spare and unfinished ones too.
func (v *varve) storedBytes() (total float64) {
	v.eachFile(func(_ string, size int64) { total += float64(size) })
	return total
}
