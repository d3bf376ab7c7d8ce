package clock

import "testing"

func TestATimeNamespaceWithAnotherUptimeIsAnotherBoot(t *testing.T) {
	for offsets, want := range map[string]string{
		"": "",
		"monotonic           0         0\nboottime            0         0\n": "",
		"monotonic        1000         0\nboottime            0         0\n": "",
		"monotonic           0         0\nboottime         1000         0\n": "/1000/0",
		"1 0 0\n7 -5 20\n": "/-5/20",
	} {
		if got := uptimeOffset(offsets); got != want {
			t.Errorf("%q gives %q, want %q", offsets, got, want)
		}
	}
}
