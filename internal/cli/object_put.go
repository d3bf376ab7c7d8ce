package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"mime"
	"os"
	"path"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/varve-storage/varve/client"
)

func objectPutCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "put BUCKET/KEY FILE", Short: "Store a file, standard input (-), or with --recursive a folder",
		Args: arguments(objectArgument, fileArgument),
	}
	recursive := recursiveFlag(cmd, "store every file in the folder FILE under KEY/")
	return reporting(cmd, transferring(cmd, "Uploading", recursive, (*transfer).putFile, (*transfer).putFolder),
		func(t transferred) []string { return t.lines("Put") })
}

func (t *transfer) put(ctx context.Context, key string, content io.Reader) error {
	_, err := t.client.PutObject(ctx, t.bucket, key, t.metered(content), client.PutOptions{ContentType: mime.TypeByExtension(path.Ext(key))})
	return t.finish(err)
}

func (t *transfer) putFile(ctx context.Context, key, name string) error {
	file, err := openInput(name)
	if err != nil {
		return fmt.Errorf("%w: name a file that you can read, after BUCKET/KEY", err)
	}
	defer func() { _ = file.Close() }() // it was only read
	if info, err := file.Stat(); err == nil && info.IsDir() {
		return fmt.Errorf("%q is a folder: add --recursive", name)
	} else if err == nil {
		t.expect(info.Size())
	}
	return t.put(ctx, key, file)
}

func (t *transfer) putFolder(ctx context.Context, prefix, folder string) error {
	folder += string(filepath.Separator) // so that the folder itself may be a link
	if _, err := os.Stat(folder); err != nil {
		return fmt.Errorf("%w: name a folder, or leave out --recursive", err)
	}
	// This finds a wrong bucket or key pair once, and even if the folder is empty.
	for _, err := range t.client.Objects(ctx, t.bucket, prefix) {
		if err != nil && !refused(err, client.CodeForbidden) {
			return err
		}
		break
	}
	if t.bar.shown() {
		t.expect(folderBytes(folder))
	}
	files, ctx := errgroup.WithContext(ctx)
	files.SetLimit(maxParallelFiles)
	err := filepath.WalkDir(folder, func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			t.skip(name, err)
		case entry.Type().IsRegular():
			files.Go(func() error { return t.putMember(ctx, prefix, folder, name) })
		case !entry.IsDir(): // a link may lead out of the folder, and a pipe may never end
			t.skip(name, errors.New("not a regular file"))
		}
		return ctx.Err()
	})
	if failed := files.Wait(); failed != nil {
		return failed
	}
	return err
}

func (t *transfer) putMember(ctx context.Context, prefix, folder, name string) error {
	relative, err := filepath.Rel(folder, name)
	if err != nil {
		return err
	}
	file, err := os.Open(name)
	if err != nil {
		t.skip(name, err)
		return nil
	}
	defer func() { _ = file.Close() }() // it was only read
	err = t.put(ctx, prefix+filepath.ToSlash(relative), file)
	if refused(err, client.CodeInvalid) {
		t.skip(name, err)
		return nil
	}
	return err
}

// folderBytes adds up the sizes of the files in a folder. That is only for the progress bar, so it
// leaves out what it cannot read.
func folderBytes(folder string) (total int64) {
	_ = filepath.Walk(folder, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			total += info.Size()
		}
		return nil
	})
	return total
}
