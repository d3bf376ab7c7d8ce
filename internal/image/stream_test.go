package image

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// Writing the zeros instead would fill the file system before it failed.
func TestAHoleThatIsTooLargeIsNotWrittenAsZeros(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "raw"))
	must(t, err)
	defer func() { must(t, file.Close()) }()
	ctx, cancel := context.WithCancel(t.Context())
	cancel() // so that an attempt to write zeros shows as this error
	if err := NewStream(ctx, file).Extend(math.MaxInt64); err != nil && !errors.Is(err, syscall.EFBIG) {
		t.Fatal(err)
	}
}
