// Varve serves virtual disks over NBD and objects over S3, and manages a server that does.
//
// It exits with 0 on success, 1 on failure and 2 on wrong usage.
package main

import (
	"os"

	"github.com/varve-storage/varve/internal/cli"
)

// release is set by scripts/release.
var release string

func main() { os.Exit(cli.Main(release)) }
