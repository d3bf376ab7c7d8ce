package bytesize

import (
	"math"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"10G": 10 << 30, "10g": 10 << 30, "10GiB": 10 << 30, "10 GB": 10 << 30, "10Gi": 10 << 30,
		" 10\u00a0gb\r\n": 10 << 30, "010G": 10 << 30, "1.5T": 3 << 39, ".5k": 512, "0.1K": 103, "1P": 1 << 50,
		"1073741824": 1 << 30, "512B": 512, "512 bytes": 512, "0": 0, "9223372036854775807": math.MaxInt64,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	for advice, texts := range map[string][]string{
		"write a number": {"", "G", "-1G", "1,5G", "1,024", "1 024", "1e9", "0x10", "1/2G", "10X", "10GG", "10iB", "1.2.3G"},
		"add a unit":     {"1.5", "1.024 B"},
		"check the unit": {"8E", "9223372036854775808"},
	} {
		for _, text := range texts {
			if got, err := Parse(text); err == nil || !strings.Contains(err.Error(), advice) {
				t.Errorf("Parse(%q) = %d, %v; want an error with %q", text, got, err, advice)
			}
		}
	}
}

func TestFormat(t *testing.T) {
	for bytes, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", 1<<20 - 1: "1 MiB", 10 << 30: "10 GiB", 3 << 39: "1.5 TiB", math.MaxInt64: "8 EiB",
	} {
		if got := Format(bytes); got != want {
			t.Errorf("Format(%d) = %q, want %q", bytes, got, want)
		}
	}
}
