package cli

import (
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
)

// progress is a bar on standard error, if that is a terminal. Failing to draw it
// harms nothing.
type progress struct{ bar *progressbar.ProgressBar }

func newProgress(cmd *cobra.Command, what string) progress {
	if !isTerminal(cmd.ErrOrStderr()) {
		return progress{}
	}
	return progress{progressbar.NewOptions64(1,
		progressbar.OptionSetWriter(cmd.ErrOrStderr()), progressbar.OptionSetDescription(what), progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true))}
}

func (p progress) shown() bool { return p.bar != nil }

func (p progress) set(doneBytes, totalBytes int64) {
	if p.bar != nil && totalBytes > 0 {
		p.bar.ChangeMax64(max(totalBytes, doneBytes+1)) // a full bar is never drawn again
		_ = p.bar.Set64(doneBytes)
	}
}

// count is like set, for work of unknown length.
func (p progress) count(doneBytes int64) {
	if p.bar != nil {
		p.bar.ChangeMax64(-1)
		_ = p.bar.Set64(doneBytes)
	}
}

func (p progress) end() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
