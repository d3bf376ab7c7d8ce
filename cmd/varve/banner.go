package main

import (
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/varve-storage/varve/internal/server"
	"github.com/varve-storage/varve/internal/size"
)

const maxBannerVolumes = 8

// banner says where a server listens and how to attach its volumes.
func banner(store, keySource string, ready server.Ready) string {
	text := fmt.Sprintf("Store  %s\nKeys   %s\n", store, keySource)
	for _, addr := range ready.NBD {
		text += "NBD    " + server.Address(addr) + "\n"
	}
	text += "HTTP   http://" + ready.HTTP.String() + "\n"
	if len(ready.Volumes) == 0 {
		return text + "\nThere is no volume yet. Create one with:\n  varve volume create disk0 --size 10G\n"
	}
	for i, v := range ready.Volumes {
		switch {
		case i == maxBannerVolumes:
			return text + fmt.Sprintf("\n'varve volume list' shows the other %d volumes.\n", len(ready.Volumes)-i)
		case v.Err != nil:
			text += fmt.Sprintf("\nNot served: %v\n", v.Err)
		default:
			target, uri := locate(ready.NBD[0], v.Name)
			text += fmt.Sprintf("\n%s (%s) is %s\n  sudo modprobe nbd && sudo nbd-client %s /dev/nbd%d -N %s\n",
				v.Name, size.Format(v.SizeBytes), uri, target, i, v.Name)
		}
	}
	return text
}

// locate returns nbd-client's arguments for a listener, and a volume's NBD URI.
func locate(addr net.Addr, name string) (target, uri string) {
	tcp, ok := addr.(*net.TCPAddr)
	if !ok {
		path := server.SocketPath(addr)
		escaped := strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(path))
		return "-unix " + shellQuote(path), "nbd+unix:///" + name + "?socket=" + escaped
	}
	host, port := tcp.IP.String(), strconv.Itoa(tcp.Port)
	if tcp.IP.IsUnspecified() {
		host = "127.0.0.1"
	}
	return host + " " + port, "nbd://" + net.JoinHostPort(host, port) + "/" + name
}

var shellSafe = regexp.MustCompile(`^[\w./-]+$`)

func shellQuote(text string) string {
	if shellSafe.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
