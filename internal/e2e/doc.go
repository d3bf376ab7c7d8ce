// Package e2e tests the varve binary from outside: with signals, real NBD
// clients, a real kernel and a store that really fills up.
//
// A test that needs an outside tool skips without it, and fails if CI=true.
// Random tests log their seed; -seed repeats the operations, though not the
// instant of a kill. Under the race detector the binary is built with it too.
package e2e
