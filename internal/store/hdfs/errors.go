package hdfs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	library "github.com/colinmarc/hdfs/v2"

	"github.com/varve-storage/varve/internal/store"
)

const (
	firstPause = 2 * time.Millisecond
	maxPause   = 250 * time.Millisecond
)

var (
	// errUnavailable marks a failure that may go away, so that the call is tried again.
	errUnavailable = errors.New("HDFS is unavailable")
	// errNoAnswer marks a call that may or may not have been carried out.
	errNoAnswer = fmt.Errorf("%w: no answer from the namenode", errUnavailable)
	// errGaveUp means that the time for retries ran out.
	errGaveUp error = gaveUp{}
	errClosed       = fmt.Errorf("the store is closed: %w", store.ErrFenced)
)

type gaveUp struct{}

func (gaveUp) Error() string { return "gave up" }
func (gaveUp) Unwrap() error { return os.ErrDeadlineExceeded }

// causes gives the meaning of Hadoop's exceptions.
var causes = map[string]error{
	"FileNotFoundException":               fs.ErrNotExist,
	"FileAlreadyExistsException":          fs.ErrExist,
	"AlreadyBeingCreatedException":        fs.ErrExist,
	"AccessControlException":              fs.ErrPermission,
	"InvalidPathException":                fs.ErrInvalid,
	"ParentNotDirectoryException":         syscall.ENOTDIR,
	"PathIsNotEmptyDirectoryException":    syscall.ENOTEMPTY,
	"DSQuotaExceededException":            store.ErrNoSpace,
	"NSQuotaExceededException":            store.ErrNoSpace,
	"QuotaByStorageTypeExceededException": store.ErrNoSpace,
	"MaxDirectoryItemsExceededException":  store.ErrNoSpace,
	"SafeModeException":                   errUnavailable,
	"RetriableException":                  errUnavailable,
	"NotReplicatedYetException":           errUnavailable,
	"RecoveryInProgressException":         errUnavailable,
	"ObserverRetryOnActiveException":      errNoAnswer,
}

// exception is a namenode's refusal.
type exception struct{ class, text string }

func (e *exception) Error() string { return e.text + " (" + e.class + ")" }
func (e *exception) Unwrap() error { return causes[e.class] }

// explain turns an error of the library into an exception or errNoAnswer.
func explain(err error, address string) error {
	if remote := library.Error(nil); errors.As(err, &remote) {
		class := remote.Exception()
		text, _, _ := strings.Cut(remote.Message(), "\n")
		return &exception{class[strings.LastIndexAny(class, ".$")+1:], text}
	}
	// The cause is not wrapped, so that a socket's errno or EOF is not taken for a file's.
	return fmt.Errorf("%w at %s: %s", errNoAnswer, address, err.Error())
}

// isException reports whether err is an exception whose class or message contains text.
func isException(err error, text string) bool {
	e, ok := errors.AsType[*exception](err)
	return ok && strings.Contains(e.Error(), text)
}

// retry repeats attempt while it fails with errUnavailable, for retryTime at most.
func retry(ctx context.Context, retryTime time.Duration, attempt func() error) error {
	start := time.Now()
	for pause := firstPause; ctx.Err() == nil; pause = min(2*pause, maxPause) {
		err := attempt()
		if !errors.Is(err, errUnavailable) {
			return err
		}
		if waited := time.Since(start); waited >= retryTime {
			// Not wrapped, or a retry further out would start again.
			return fmt.Errorf("%w after %v: %s", errGaveUp, waited.Round(time.Second), err.Error())
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return errClosed
}
