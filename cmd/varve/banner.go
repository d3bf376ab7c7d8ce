package main

import (
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/volume"
)

const maxBannerVolumes = 8

// clientTimeoutSeconds is nbd-client's -timeout. Without one, Linux waits for ever for the
// replies of a server that was killed. It is as long as the server waits for HDFS.
const clientTimeoutSeconds = 90

// banner is what a server prints once it is ready. Its commands are for this
// machine and the first NBD address.
func banner(nbdAddrs []net.Addr, s3Addr, httpAddr net.Addr, volumes []volume.Info, isRoot, secure bool) string {
	var lines []string
	for _, addr := range nbdAddrs {
		lines = append(lines, "NBD    "+flagForm(addr))
	}
	serverURL := httpURL(httpAddr, secure)
	lines = append(lines, "S3     "+httpURL(s3Addr, secure), "HTTP   "+serverURL)

	sudo, environment := "sudo ", ""
	if isRoot {
		sudo = ""
	}
	if serverURL != client.DefaultURL {
		environment = urlVariable + "=" + shellQuote(serverURL) + " "
	}
	for i, v := range volumes[:min(len(volumes), maxBannerVolumes)] {
		if v.Err != nil {
			lines = append(lines, "", fmt.Sprintf("Cannot serve %v", v.Err))
			continue
		}
		target, uri := exportAt(nbdAddrs[0], v.Name)
		if rest, tcp := strings.CutPrefix(uri, "nbd:"); secure && tcp {
			target, uri = target+" -certfile CERT -keyfile KEY -cacertfile CA", "nbds:"+rest
		}
		lines = append(lines, "",
			fmt.Sprintf("Volume %s (%s): attach it with this command, or give its URI to QEMU", v.Name, bytesize.Format(v.SizeBytes)),
			fmt.Sprintf("  %smodprobe nbd && %[1]snbd-client %s /dev/nbd%d -N %s -timeout %d", sudo, target, i, shellQuote(v.Name), clientTimeoutSeconds),
			"  "+shellQuote(uri))
	}
	if len(volumes) == 0 {
		lines = append(lines, "", noVolumes+environment+createExample)
	} else if more := len(volumes) - maxBannerVolumes; more > 0 {
		lines = append(lines, "", fmt.Sprintf("And %d more: %svarve volume list", more, environment))
	}
	return strings.Join(lines, "\n") + "\n"
}

func httpURL(addr net.Addr, secure bool) string {
	return (&url.URL{Scheme: map[bool]string{false: "http", true: "https"}[secure], Host: reachable(addr.(*net.TCPAddr)).String()}).String()
}

// exportAt returns nbd-client's quoted arguments for addr, and an export's URI.
func exportAt(addr net.Addr, name string) (target, uri string) {
	if tcp, ok := addr.(*net.TCPAddr); ok {
		tcp = reachable(tcp)
		host := net.IPAddr{IP: tcp.IP, Zone: tcp.Zone}
		u := url.URL{Scheme: "nbd", Host: tcp.String(), Path: "/" + name}
		return shellQuote(host.String()) + " " + strconv.Itoa(tcp.Port), u.String()
	}
	path := absolute(addr.String())
	// NBD clients do not read + as a space.
	escaped := strings.NewReplacer("+", "%20", "%2F", "/").Replace(url.QueryEscape(path))
	return "-unix " + shellQuote(path), "nbd+unix:///" + name + "?socket=" + escaped
}

// reachable turns "every interface" into an address that can be dialled.
func reachable(addr *net.TCPAddr) *net.TCPAddr {
	if addr.IP.IsUnspecified() {
		return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: addr.Port}
	}
	return addr
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./:+-]+$`)

func shellQuote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
