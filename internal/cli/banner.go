package cli

import (
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/bytesize"
	"github.com/varve-storage/varve/internal/server"
)

const maxBannerVolumes = 8

// clientTimeoutSeconds is nbd-client's -timeout. Without one, Linux waits for ever for the
// replies of a server that was killed. It is as long as the server waits for HDFS.
const clientTimeoutSeconds = 90

// banner is what a server prints once it is ready. Its commands are for this
// machine and the first NBD address.
func banner(s server.Serving, isRoot bool) string {
	var lines []string
	for _, addr := range s.NBD {
		lines = append(lines, "NBD    "+server.FormatAddress(addr))
	}
	serverURL := httpURL(s.HTTP, s.Secure)
	lines = append(lines, "S3     "+httpURL(s.S3, s.Secure), "HTTP   "+serverURL)

	sudo, environment := "sudo ", ""
	if isRoot {
		sudo = ""
	}
	if serverURL != client.DefaultURL {
		environment = urlVariable + "=" + shellQuote(serverURL) + " "
	}
	for i, v := range s.Volumes[:min(len(s.Volumes), maxBannerVolumes)] {
		if v.Err != nil {
			lines = append(lines, "", fmt.Sprintf("Cannot serve %v", v.Err))
			continue
		}
		arguments, uri := exportAt(s.NBD[0], v.Name)
		if rest, tcp := strings.CutPrefix(uri, "nbd:"); s.Secure && tcp {
			arguments, uri = arguments+" -certfile CERT -keyfile KEY -cacertfile CA", "nbds:"+rest
		}
		lines = append(lines, "",
			fmt.Sprintf("Volume %s (%s): attach it with this command, or give its URI to QEMU", v.Name, bytesize.Format(v.SizeBytes)),
			fmt.Sprintf("  %smodprobe nbd && %[1]snbd-client %s /dev/nbd%d -N %s -timeout %d", sudo, arguments, i, shellQuote(v.Name), clientTimeoutSeconds),
			"  "+shellQuote(uri))
	}
	if len(s.Volumes) == 0 {
		lines = append(lines, "", noVolumes+environment+createExample)
	} else if more := len(s.Volumes) - maxBannerVolumes; more > 0 {
		lines = append(lines, "", fmt.Sprintf("And %d more: %svarve volume list", more, environment))
	}
	return strings.Join(lines, "\n") + "\n"
}

func httpURL(addr net.Addr, secure bool) string {
	return (&url.URL{Scheme: map[bool]string{false: "http", true: "https"}[secure], Host: reachable(addr.(*net.TCPAddr)).String()}).String()
}

// exportAt returns nbd-client's quoted arguments for addr, and an export's URI.
func exportAt(addr net.Addr, name string) (arguments, uri string) {
	if tcp, ok := addr.(*net.TCPAddr); ok {
		tcp = reachable(tcp)
		host := net.IPAddr{IP: tcp.IP, Zone: tcp.Zone}
		u := url.URL{Scheme: "nbd", Host: tcp.String(), Path: "/" + name}
		return shellQuote(host.String()) + " " + strconv.Itoa(tcp.Port), u.String()
	}
	path := strings.TrimPrefix(server.FormatAddress(addr), "unix:")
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
