package main

import (
	"errors"
	"io"
	"math/rand/v2"
	"time"

	"github.com/colinmarc/hdfs/v2"
)

// plainFiles uses HDFS through its client alone. Its methods return MiB/s or IOPS.
type plainFiles struct {
	client    *hdfs.Client
	sizeBytes int64
	buffer    []byte
}

func openPlain(address string, sizeBytes int64) (*plainFiles, error) {
	client, err := hdfs.New(address)
	p := &plainFiles{client, sizeBytes, make([]byte, hdfsRequestBytes)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(p.buffer) // it cannot fail
	return p, err
}

// create keeps the file within one block, so that a sync covers all of it.
func (p *plainFiles) create(name string) (*hdfs.FileWriter, error) {
	if err := p.client.RemoveAll(name); err != nil {
		return nil, err
	}
	return p.client.CreateFile(name, 3, p.sizeBytes+256*mib, 0o600)
}

func finish(w *hdfs.FileWriter) error {
	err := w.Sync()
	if closeErr := w.Close(); !errors.Is(closeErr, hdfs.ErrReplicating) {
		err = errors.Join(err, closeErr)
	}
	return err
}

// stream moves sizeBytes, reading and writing alternately unless either is nil.
func (p *plainFiles) stream(r *hdfs.FileReader, w *hdfs.FileWriter) (_ float64, err error) {
	start, writes := time.Now(), 0
	for moved := int64(0); moved < p.sizeBytes && err == nil; {
		if r != nil {
			_, err = io.ReadFull(r, p.buffer)
			moved += hdfsRequestBytes
		}
		if w != nil && err == nil {
			_, err = w.Write(p.buffer)
			if moved, writes = moved+hdfsRequestBytes, writes+1; writes%hdfsSyncEvery == 0 && err == nil {
				err = w.Sync()
			}
		}
	}
	if r != nil {
		err = errors.Join(err, r.Close())
	}
	if w != nil {
		err = errors.Join(err, finish(w))
	}
	return float64(p.sizeBytes) / mib / time.Since(start).Seconds(), err
}

func (p *plainFiles) write() (float64, error) {
	w, err := p.create("/plain")
	if err != nil {
		return 0, err
	}
	return p.stream(nil, w)
}

func (p *plainFiles) read() (float64, error) {
	r, err := p.client.Open("/plain")
	if err != nil {
		return 0, err
	}
	return p.stream(r, nil)
}

func (p *plainFiles) mix() (float64, error) {
	w, err := p.create("/mixed")
	if err != nil {
		return 0, err
	}
	r, err := p.client.Open("/plain")
	if err != nil {
		return 0, errors.Join(err, finish(w))
	}
	return p.stream(r, w)
}

func repeat(seconds int, f func() error) (perSecond float64, err error) {
	start, count := time.Now(), 0
	for ; time.Since(start).Seconds() < float64(seconds) && err == nil; count++ {
		err = f()
	}
	return float64(count) / time.Since(start).Seconds(), err
}

func (p *plainFiles) readAtRandom(seconds int) (float64, error) {
	r, err := p.client.Open("/plain")
	if err != nil {
		return 0, err
	}
	rate, err := repeat(seconds, func() error {
		_, err := r.ReadAt(p.buffer[:4096], rand.Int64N(p.sizeBytes/4096)*4096)
		return err
	})
	return rate, errors.Join(err, r.Close())
}

func (p *plainFiles) syncEach(seconds int) (float64, error) {
	w, err := p.create("/log")
	if err != nil {
		return 0, err
	}
	rate, err := repeat(seconds, func() error {
		_, err := w.Write(p.buffer[:4096])
		return errors.Join(err, w.Sync())
	})
	return rate, errors.Join(err, finish(w))
}
