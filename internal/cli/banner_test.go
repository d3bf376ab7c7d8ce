package cli

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/varve-storage/varve/internal/server"
	"github.com/varve-storage/varve/volume"
)

// These tests only format addresses; nothing is bound or dialled.
func tcpAddr(address string) net.Addr {
	return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(address))
}

func TestBannerCanBePasted(t *testing.T) {
	for _, test := range []struct {
		addr         net.Addr
		command, uri string
	}{
		{tcpAddr("127.0.0.1:1"), "127.0.0.1 1", "nbd://127.0.0.1:1/a"},
		{tcpAddr("[::]:1"), "127.0.0.1 1", "nbd://127.0.0.1:1/a"},
		{tcpAddr("[::1]:1"), "::1 1", "'nbd://[::1]:1/a'"},
		{&net.UnixAddr{Net: "unix", Name: "/it's a&b+$c"}, `-unix '/it'\''s a&b+$c'`, "'nbd+unix:///a?socket=/it%27s%20a%26b%2B%24c'"},
	} {
		got := banner(server.Serving{NBD: []net.Addr{test.addr}, S3: tcpAddr("127.0.0.1:3"), HTTP: tcpAddr("127.0.0.1:2"), Volumes: []volume.Info{{Name: "a"}}}, false)
		want := "\n  sudo modprobe nbd && sudo nbd-client " + test.command + " /dev/nbd0 -N a -timeout 90\n  " + test.uri + "\n"
		if !strings.HasSuffix(got, want) {
			t.Errorf("got:\n%s\nwant it to end with:%s", got, want)
		}
	}
}

func TestBannerIsBoundedAndOffersOnlyWhatWorks(t *testing.T) {
	volumes := []volume.Info{{Name: "broken", Err: errors.New("the cause")}}
	for i := range maxBannerVolumes + 2 {
		volumes = append(volumes, volume.Info{Name: fmt.Sprint("v", i)})
	}
	got := banner(server.Serving{NBD: []net.Addr{tcpAddr("127.0.0.1:1")}, S3: tcpAddr("127.0.0.1:3"), HTTP: tcpAddr("127.0.0.1:2"), Volumes: volumes}, true)
	for text, want := range map[string]int{
		"nbd-client": maxBannerVolumes - 1, "-N broken": 0, "the cause": 1, "sudo": 0,
		"And 3 more: VARVE_URL=http://127.0.0.1:2 varve volume list": 1,
	} {
		if n := strings.Count(got, text); n != want {
			t.Errorf("%q appears %d times, want %d, in:\n%s", text, n, want, got)
		}
	}
}
