package attach

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// openExclusive opens a device that nothing else uses, nor any partition of it.
func openExclusive(device string) (*os.File, error) {
	if holder := findHolder(device); holder != "" {
		return nil, fmt.Errorf("%s is in use by %s: stop that, then detach again", device, holder)
	}
	// This sees what the kernel holds, in any mount namespace.
	f, err := os.OpenFile(device, os.O_RDONLY|os.O_EXCL, 0)
	if errors.Is(err, syscall.EBUSY) {
		err = fmt.Errorf("%s is mounted, or held by LVM, RAID or the like: unmount it, then detach again ('lsblk %[1]s' shows what holds it)", device)
	}
	return f, err
}

// findHolder names a process or loop device that has the device open. An exclusive open does not
// detect those, because they need not open it exclusively themselves.
func findHolder(device string) string {
	matches := func(path string) bool { return path == device || strings.HasPrefix(path, device+"p") }
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*") // fails only for a bad pattern
	for _, descriptor := range descriptors {
		if path, _ := os.Readlink(descriptor); matches(path) {
			process := filepath.Dir(filepath.Dir(descriptor))
			command, _ := os.ReadFile(process + "/comm")
			return fmt.Sprintf("process %s (%s)", filepath.Base(process), strings.TrimSpace(string(command)))
		}
	}
	loops, _ := filepath.Glob("/sys/block/loop*/loop/backing_file")
	for _, loop := range loops {
		if path, _ := os.ReadFile(loop); matches(strings.TrimSpace(string(path))) {
			return "/dev/" + filepath.Base(filepath.Dir(filepath.Dir(loop)))
		}
	}
	return ""
}
