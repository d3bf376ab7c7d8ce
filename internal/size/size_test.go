package size

import "testing"

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"10G": 10 << 30, "10g": 10 << 30, "10GiB": 10 << 30, "10 GB": 10 << 30, " 10\u00a0gb\r\n": 10 << 30, "010Gi": 10 << 30,
		"1.5T": 3 << 39, ".5k": 512, "1.1K": 1126, "1073741824": 1 << 30, "7B": 7, "0": 0, "9223372036854775807": 1<<63 - 1,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1G", "1,5G", "1.5", "1e3", "10X", "10iB", "0x10", "8E", "1G1"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("Parse(%q) = %d", text, got)
		}
	}
}

func TestFormat(t *testing.T) {
	for bytes, want := range map[int64]string{0: "0 B", 100: "100 B", 10 << 30: "10 GiB", 3 << 39: "1.5 TiB"} {
		if got := Format(bytes); got != want {
			t.Errorf("Format(%d) = %q, want %q", bytes, got, want)
		}
	}
}
