package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
)

// maxParallelFiles lets the small files of a folder share the server's syncs.
const maxParallelFiles = 8

// transferred is what put and get print.
type transferred struct {
	Bucket string `json:"bucket"`
	// Key is the prefix, for a folder.
	Key       string `json:"key"`
	Objects   int64  `json:"objects"`
	SizeBytes int64  `json:"size_bytes"`
}

func (t transferred) lines(verb string) []string {
	return []string{fmt.Sprintf("%s %s: %s, %s.", verb, printable(t.Bucket+"/"+t.Key), countObjects(t.Objects), bytesize.Format(t.SizeBytes))}
}

// transfer is one run of put or get.
type transfer struct {
	cmd    *cobra.Command
	client *client.Client
	bucket string

	mu                    sync.Mutex // guards the rest, and standard error
	bar                   progress
	doneBytes, totalBytes int64
	objects, skipped      int64
}

// interruptible ends ctx at the first signal, which leaves time to remove what is half
// done. A second signal ends the process.
func interruptible(ctx context.Context) (_ context.Context, stop func()) {
	ctx, stop = signal.NotifyContext(ctx, syscall.SIGTERM, os.Interrupt)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// mover moves one file, or one folder, to or from a key.
type mover func(t *transfer, ctx context.Context, key, file string) error

// transferring returns the work of a command whose arguments are BUCKET/KEY and FILE.
func transferring(cmd *cobra.Command, what string, recursive *bool, file, folder mover) func(context.Context, []string) (transferred, error) {
	return remoteChecked(func(ctx context.Context, c *client.Client, args []string) (transferred, error) {
		ctx, stop := interruptible(ctx)
		defer stop()

		bucket, key, _ := strings.Cut(args[0], "/")
		move := file
		if *recursive {
			move, key = folder, folderPrefix(key)
		}
		t := &transfer{cmd: cmd, client: c, bucket: bucket, bar: newProgress(cmd, what)}
		defer t.bar.end()
		err := move(t, ctx, key, args[1])
		if err != nil && ctx.Err() != nil {
			err = errors.New("interrupted: run the command again to finish")
		} else if err == nil && t.skipped > 0 {
			err = fmt.Errorf("copied %s, but skipped %d: copy those one by one, without --recursive", countObjects(t.objects), t.skipped)
		}
		return transferred{bucket, key, t.objects, t.doneBytes}, err
	})
}

func (t *transfer) update(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
}

// expect adds to the length of the bar.
func (t *transfer) expect(sizeBytes int64) { t.update(func() { t.totalBytes += sizeBytes }) }

// skip reports one item of a folder that cannot be copied. The others still are.
func (t *transfer) skip(name string, cause error) {
	t.update(func() {
		t.skipped++
		t.bar.end()
		t.cmd.PrintErrf("varve: skipped %q: %s\n", name, printable(cause.Error()))
	})
}

// finish counts an object unless moving it failed.
func (t *transfer) finish(err error) error {
	if err == nil {
		t.update(func() { t.objects++ })
	}
	return err
}

// metered moves the bar as content is read.
func (t *transfer) metered(content io.Reader) io.Reader { return io.TeeReader(content, meter{t}) }

type meter struct{ *transfer }

func (m meter) Write(p []byte) (int, error) {
	m.update(func() {
		if m.doneBytes += int64(len(p)); m.totalBytes > 0 {
			m.bar.set(m.doneBytes, m.totalBytes)
		} else {
			m.bar.count(m.doneBytes)
		}
	})
	return len(p), nil
}
