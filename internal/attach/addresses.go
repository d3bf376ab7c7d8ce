package attach

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/varve-storage/varve/client"
)

// Addresses returns the NBD addresses of a store's servers as this machine must dial them, the
// owner's first. asked is the ID of the server that gave the list, and askedHost is where this
// machine reached it. Another machine's loopback addresses and Unix sockets are left out,
// because on this machine they may belong to a different store.
func Addresses(servers []client.Server, owner, asked, askedHost string) (addresses []string) {
	for _, s := range servers {
		httpHost, _, _ := net.SplitHostPort(s.HTTPAddress)
		host := httpHost
		if s.ID == asked {
			host = askedHost
		}
		here := isLoopback(askedHost) && isLoopback(host)
		var own []string
		for _, address := range s.NBDAddresses {
			if !strings.HasPrefix(address, "unix:") {
				nbdHost, port, _ := net.SplitHostPort(address)
				if ip, _ := netip.ParseAddr(nbdHost); ip.IsUnspecified() || nbdHost == "" || nbdHost == httpHost {
					nbdHost = host // which a certificate is more likely to name
				}
				if here || !isLoopback(nbdHost) {
					own = append(own, net.JoinHostPort(nbdHost, port))
				}
			} else if here {
				own = append(own, address)
			}
		}
		if s.ID == owner {
			addresses = slices.Insert(addresses, 0, own...)
		} else if s.Alive {
			addresses = append(addresses, own...)
		}
	}
	return addresses
}

// isLoopback reports whether dialling host reaches the machine that dials.
func isLoopback(host string) bool {
	ip, _ := netip.ParseAddr(host)
	return host == "" || strings.EqualFold(host, "localhost") || ip.IsLoopback() || ip.IsUnspecified()
}
