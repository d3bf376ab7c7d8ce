// Package bytesize reads and writes sizes as people do. As in qemu-img, every
// unit is a power of 1024: G, GB and GiB are the same.
package bytesize

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

const units = "KMGTPE"

var sizePattern = regexp.MustCompile(`^(\d{1,32}(?:\.\d{1,32})?|\.\d{1,32})[\s\pZ]*(?:([` + units + `])I?B?|B|BYTES?)?$`)

// Parse returns the bytes in a size such as 10G, 10 GB, 1.5TiB or 4096. What a
// fraction of a unit leaves over is rounded up to a whole byte.
func Parse(text string) (int64, error) {
	match := sizePattern.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if match == nil {
		return 0, fmt.Errorf("invalid size %.80q: write a number, with no sign or commas, and a unit, as in 512M, 10G or 1.5T", text)
	}
	size, _ := new(big.Rat).SetString(match[1]) // the pattern admits only decimals
	if unit := match[2]; unit != "" {
		size.Mul(size, new(big.Rat).SetInt64(1<<(10*(strings.Index(units, unit)+1))))
	} else if !size.IsInt() {
		return 0, fmt.Errorf("invalid size %q: that is a fraction of a byte; add a unit, as in 1.5G", text)
	}
	bytes := new(big.Int).Quo(size.Num(), size.Denom())
	if !size.IsInt() {
		bytes.Add(bytes, big.NewInt(1))
	}
	if !bytes.IsInt64() {
		return 0, fmt.Errorf("invalid size %q: it is too large; check the unit", text)
	}
	return bytes.Int64(), nil
}

// Format writes a size with at most one decimal, as in 512 B, 10 GiB or 1.5 TiB.
func Format(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	value, unit := float64(bytes)/1024, 0
	for ; value >= 1023.95; unit++ { // which would be rounded to 1024
		value /= 1024
	}
	return fmt.Sprintf("%s %ciB", strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0"), units[unit])
}
