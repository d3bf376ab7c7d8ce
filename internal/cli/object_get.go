package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/replace"
)

func objectGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "get BUCKET/KEY FILE", Short: "Copy an object to a file or standard output (-), or with --recursive to a folder",
		Args: arguments(objectArgument, fileArgument),
	}
	recursive := recursiveFlag(cmd, "copy every object under KEY/ into the folder FILE")
	var stream *os.File
	getFile := func(t *transfer, ctx context.Context, key, name string) error {
		return t.getFile(ctx, key, name, stream)
	}
	report := reporting(cmd, transferring(cmd, "Downloading", recursive, getFile, (*transfer).getFolder),
		func(t transferred) []string { return t.lines("Got") }).RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if stream = outputStream(cmd, args[1]); args[1] == standardStream {
			if cmd.Flags().Changed("json") {
				return errors.New("standard output cannot take both the object and --json: name a file, or leave out --json")
			}
			cmd.SetOut(io.Discard)
		}
		return report(cmd, args)
	}
	return cmd
}

// get copies an object to w. If it is the only one, its size is the length of the progress bar.
func (t *transfer) get(ctx context.Context, key string, w io.Writer, alone bool) error {
	object, content, err := t.client.GetObject(ctx, t.bucket, key)
	if err != nil {
		return err
	}
	defer func() { _ = content.Close() }() // it was only read
	if alone {
		t.expect(object.SizeBytes)
	}
	_, err = io.Copy(w, t.metered(content))
	if _, local := errors.AsType[*fs.PathError](err); err != nil && !local {
		return fmt.Errorf("object %q did not arrive whole (%w): try again, and look for damage in the server's log", t.bucket+"/"+key, err)
	}
	return err
}

// getFile writes to stream, or if that is nil to the named file.
func (t *transfer) getFile(ctx context.Context, key, name string, stream *os.File) error {
	fill := func(w io.Writer) error { return t.get(ctx, key, w, true) }
	if stream != nil {
		return t.finish(fill(stream))
	}
	switch info, err := os.Stat(name); {
	case err == nil && info.IsDir() || os.IsPathSeparator(name[len(name)-1]):
		return fmt.Errorf("%q is a folder: name a file in it, or add --recursive", name)
	case err == nil && !info.Mode().IsRegular(): // a device or a pipe must not be replaced
		return t.finish(writeFile(func(name string) (*os.File, error) { return os.OpenFile(name, os.O_WRONLY, 0) }, name, fill))
	}
	return t.finish(replace.Path(name, func(draft string) error { return writeFile(os.Create, draft, fill) }))
}

func writeFile(open func(name string) (*os.File, error), name string, fill func(io.Writer) error) error {
	file, err := open(name)
	if err != nil {
		return err
	}
	return errors.Join(fill(file), file.Close())
}

func (t *transfer) getFolder(ctx context.Context, prefix, folder string) error {
	found := false
	for object, err := range t.client.Objects(ctx, t.bucket, prefix) {
		if err != nil {
			return err
		}
		if found = true; !t.bar.shown() {
			break
		}
		t.expect(object.SizeBytes)
	}
	if !found && prefix != "" {
		return fmt.Errorf("no objects under %q: check it with 'varve object list', or leave out --recursive for one object", t.bucket+"/"+prefix)
	}
	if err := os.MkdirAll(folder, 0o777); err != nil {
		return fmt.Errorf("%w: name a folder that you can write to", err)
	}
	// Nothing that is done through a root can leave it, even by a link that is there already.
	root, err := os.OpenRoot(folder)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }() // it holds no data
	files, ctx := errgroup.WithContext(ctx)
	files.SetLimit(maxParallelFiles)
	for object, err := range t.client.Objects(ctx, t.bucket, prefix) {
		files.Go(func() error {
			if err != nil {
				return err
			}
			return t.getMember(ctx, root, strings.TrimPrefix(object.Key, prefix), object)
		})
		if ctx.Err() != nil {
			files.Go(ctx.Err)
			break
		}
	}
	return files.Wait()
}

// getMember copies one object of a folder. It skips a key that is not a clean path, because two
// such keys could name the same file.
func (t *transfer) getMember(ctx context.Context, root *os.Root, name string, object client.Object) error {
	// Other tools mark a folder with an empty object whose key ends in a slash.
	isMarker := object.SizeBytes == 0 && strings.HasSuffix(object.Key, "/")
	if isMarker && name == "" {
		return nil
	} else if isMarker {
		name = strings.TrimSuffix(name, "/")
	}
	local, err := filepath.Localize(name)
	if err != nil || name == "." {
		t.skip(object.Key, errors.New("the key is not a plain path inside the folder"))
		return nil
	}
	if isMarker {
		err = root.MkdirAll(local, 0o777)
	} else if err = root.MkdirAll(filepath.FromSlash(path.Dir(name)), 0o777); err == nil {
		err = t.finish(replace.Within(root, local, func(draft string) error {
			return writeFile(root.Create, draft, func(w io.Writer) error { return t.get(ctx, object.Key, w, false) })
		}))
	}
	_, onPath := errors.AsType[*fs.PathError](err)
	_, onRename := errors.AsType[*os.LinkError](err)
	if (onPath || onRename) && !errors.Is(err, syscall.ENOSPC) {
		t.skip(object.Key, err)
		return nil
	}
	return err
}
