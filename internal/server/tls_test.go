package server

import "testing"

func TestOnlyLoopbackAndUnixSocketsAreNotExposed(t *testing.T) {
	for address, want := range map[string]bool{
		"127.0.0.1:1": false, "[::1]:1": false, "localhost:1": false, "unix:/a:1": false,
		":1": true, "0.0.0.0:1": true, "[::]:1": true, "192.0.2.1:1": true, "name.example:1": true,
	} {
		if exposed(address) != want {
			t.Errorf("%s: exposed is %t", address, !want)
		}
	}
}
