// Package nbd serves block devices over the Network Block Device protocol, to clients such as
// QEMU, libnbd and Linux.
//
// A program implements [Device] for its storage and [Exports] to name its devices, and gives a
// listener to [Server.Serve]. A *volume.Volume is a Device as it is, and has every optional
// interface but [ChangeTracker].
//
// The server promises the following.
//
//   - A flush, or a write with the FUA flag, succeeds only after [Device.Commit] has succeeded.
//   - A device sees only ranges within its size, and no change if it is read-only.
//   - A change from a connection that has ended does not land on top of a later change from
//     a newer connection, so a client can reconnect and repeat what had no reply.
//   - Connections, requests in flight and their memory are bounded. A client that is slow or
//     paused, or that sends nonsense, does not hold up the others.
//   - A request that a [NonBlocking] device can serve at once is served on the connection's own
//     goroutine. Only a request that has to wait gets a goroutine of its own.
//
// The repository's docs/nbd.md lists the protocol's features that are supported, the limits,
// and the one case in which a proxy can defeat the promise about reconnecting.
package nbd
