// Package size reads and prints byte counts as people write them. All units are
// powers of 1024, as in qemu-img.
package size

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

const units = "KMGTPE"

var pattern = regexp.MustCompile(`^(\d{1,20}(?:\.\d{1,20})?|\.\d{1,20})[\s\p{Zs}]*(?:([KMGTPE])I?)?B?$`)

// Parse reads sizes such as 10G, 10g, 10GiB, 10 GB, 1.5T and 1073741824. A
// fraction of a unit is rounded down to a byte.
func Parse(text string) (int64, error) {
	if match := pattern.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text))); match != nil {
		whole, fraction, _ := strings.Cut(match[1], ".")
		n, _ := new(big.Int).SetString(whole+fraction, 10)
		if match[2] != "" {
			n.Lsh(n, 10*uint(1+strings.Index(units, match[2])))
		}
		n.Quo(n, new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(len(fraction))), nil))
		if !n.IsInt64() {
			return 0, fmt.Errorf("size %q is too large: use a smaller one", text)
		}
		if fraction == "" || match[2] != "" {
			return n.Int64(), nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a size: write it like 10G, 1.5T, 512MiB or 1073741824", text)
}

// Format prints a size to two decimals of the largest unit that fits.
func Format(bytes int64) string {
	value, unit := float64(bytes), "B"
	for i := 0; value >= 1024; i++ {
		value, unit = value/1024, units[i:i+1]+"iB"
	}
	return strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(value, 'f', 2, 64), "0"), ".") + " " + unit
}
