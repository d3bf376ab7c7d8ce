package image

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
	"unicode/utf8"
)

// The statuses of qemu-img check that leave an image readable.
const checkLeaks, checkUnsupported = 3, 63

// describe returns the image, and then its backing files if they may be opened.
func describe(ctx context.Context, path string, format Format, followReferences bool) ([]layer, error) {
	chain := make([]layer, 1)
	args, result := []string{"info", "--output=json", "-f", string(format)}, any(&chain[0])
	if followReferences {
		args, result = append(args, "--backing-chain"), &chain
	}
	out, err := qemuImg(ctx, append(args, path)...)
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(out, result); err != nil {
		return nil, fmt.Errorf("read what qemu-img info printed: %w", err)
	}
	for i, l := range chain {
		// JSON cannot hold the bytes of a path that are not UTF-8.
		if i == 0 {
			chain[i].Name = path
		} else if above := chain[i-1]; strings.ContainsRune(l.Name, utf8.RuneError) && !hasProtocol(above.Backing) {
			chain[i].Name = beside(above.Name, above.Backing)
		}
		if l.Backing != "" && !followReferences {
			return nil, errReference("a backing file")
		} else if l.Encrypted {
			return nil, errors.New("it is encrypted: decrypt it with qemu-img convert first")
		}
	}
	return chain, nil
}

func openWithQEMU(ctx context.Context, path string, format Format, followReferences bool) (*Source, error) {
	path, err := filepath.Abs(path)
	if err = errors.Join(err, checkTools(format)); err != nil {
		return nil, err
	}
	chain, err := describe(ctx, path, format, followReferences)
	if err != nil {
		return nil, err
	}
	warning, err := checkWhole(ctx, chain)
	if err != nil {
		return nil, err
	}
	_, err = qemuImg(ctx, "check", "-q", "-f", string(format), path)
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || exit.ExitCode() != checkLeaks && exit.ExitCode() != checkUnsupported) {
		return nil, fmt.Errorf("it is damaged or cut short: get a whole copy, or repair one with 'qemu-img check -r all' (%.400w)", err)
	}
	d, err := openQEMUDisk(ctx, path, format, "--read-only")
	if err != nil {
		return nil, err
	}
	return &Source{
		Format: format, SizeBytes: d.conn.SizeBytes, Warning: warning, content: d, close: func() { _ = d.abort(nil) },
		extents: func(ctx context.Context, visit func(offset, length int64) error) error {
			return mappedExtents(ctx, path, format, d.conn.SizeBytes, visit)
		},
	}, nil
}

// mappedExtents visits what qemu-img map does not know to be zeros, as it is printed.
func mappedExtents(ctx context.Context, path string, format Format, sizeBytes int64, visit func(offset, length int64) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	t := newTool(ctx, "qemu-img", "map", "--output=json", "-f", string(format), path)
	out, err := t.StdoutPipe()
	if err == nil {
		err = t.Start()
	}
	if err != nil {
		return err
	}
	silence := time.AfterFunc(toolTimeout, cancel)
	defer silence.Stop()
	list, next := json.NewDecoder(out), int64(0)
	for _, err = list.Token(); err == nil && list.More(); silence.Reset(toolTimeout) {
		var extent struct {
			Start, Length int64
			Zero          bool
		}
		if list.Decode(&extent) != nil || extent.Start != next {
			break
		}
		silence.Stop()
		if next += extent.Length; extent.Zero {
			continue
		}
		if err = visit(extent.Start, extent.Length); err != nil {
			cancel()
			_ = t.Wait() // it was killed
			return err
		}
	}
	silence.Reset(toolTimeout)
	if err = t.Wait(); err == nil && next != sizeBytes {
		err = fmt.Errorf("it mapped %d of %d bytes", next, sizeBytes)
	}
	return t.explain(err)
}
