package nbd

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"

	"github.com/varve-storage/varve/internal/nbdproto"
)

const (
	allocationContext = "base:allocation"
	// maxContexts bounds what a connection may select, as each takes memory.
	maxContexts = 4
	// maxExtents bounds one context's part of a reply to a block status request.
	maxExtents = 1024
)

// changedPrefixes, with a snapshot's name, give the context in which 1 marks what has
// changed since. Backup tools know the second as QEMU's, which means the same.
var changedPrefixes = []string{"x-varve:changed:", "qemu:dirty-bitmap:"}

// selection is the contexts that a client has chosen. A context's ID is its position plus 1.
type selection struct {
	export string
	names  []string
}

// metaContext gives the flags of the first n bytes of a range.
type metaContext func(off, length int64) (n int64, flags uint32, err error)

func (c *conn) metaContextOption(option uint32, data cryptobyte.String) (uint32, string) {
	set := option == nbdproto.OptSetMetaContext
	if set {
		if c.selection = (selection{}); !c.structured {
			return nbdproto.RepErrInvalid, "negotiate structured replies first"
		}
	}
	if len(data) > maxOptionBytes {
		return nbdproto.RepErrTooBig, optionTooBig
	}
	var name string
	var count uint32
	queries := map[string]bool{}
	ok := readString(&data, &name) && data.ReadUint32(&count)
	for ; ok && count > 0; count-- {
		var query string
		ok = readString(&data, &query)
		queries[query] = true
	}
	if !ok || !data.Empty() {
		return nbdproto.RepErrInvalid, "malformed option"
	}
	name, device, err := c.open(name)
	if err != nil {
		return nbdproto.RepErrUnknown, err.Error()
	}
	names := []string{allocationContext}
	if device.tracker != nil {
		for _, prefix := range changedPrefixes {
			for _, snapshot := range device.tracker.SnapshotNames() {
				names = append(names, prefix+snapshot)
			}
		}
	}
	_ = device.Close() // it was not used
	names = slices.DeleteFunc(names, func(name string) bool {
		namespace, prefix := name[:strings.Index(name, ":")+1], name[:strings.LastIndex(name, ":")+1]
		return !queries[name] && (set || (len(queries) > 0 && !queries[namespace] && !queries[prefix]))
	})
	if set && len(names) > maxContexts {
		return nbdproto.RepErrTooBig, "select at most 4 contexts"
	}
	for i, context := range names {
		var id uint32
		if set {
			id, c.selection = uint32(i+1), selection{name, names}
		}
		c.answer(option, nbdproto.RepMetaContext, append(be.AppendUint32(nil, id), context...))
	}
	return nbdproto.RepAck, ""
}

// openContexts readies the selection, if it was made for this export.
func (c *conn) openContexts(export string, device *device) (contexts []metaContext, err error) {
	if c.selection.export != export {
		return nil, nil
	}
	for _, name := range c.selection.names {
		extents, flags := device.Extents, map[bool]uint32{false: nbdproto.StateHole | nbdproto.StateZero}
		if name != allocationContext {
			if device.tracker == nil { // the selection was made on an earlier opening
				return nil, fmt.Errorf("export %q has no context %s", export, name)
			}
			if extents, err = device.tracker.ChangesSince(name[strings.LastIndex(name, ":")+1:]); err != nil {
				return nil, err
			}
			flags = map[bool]uint32{true: nbdproto.StateChanged}
		}
		contexts = append(contexts, func(off, length int64) (int64, uint32, error) {
			n, is, err := extents.Extent(off, length)
			if err == nil && n < 1 { // which the protocol forbids
				err = fmt.Errorf("the device gave an extent of %d bytes", n)
			}
			return min(n, length), flags[is], err
		})
	}
	return contexts, nil
}

// blockStatus returns the whole reply to a request: a chunk for each context.
func (c *conn) blockStatus(r *request) (reply []byte, err error) {
	for i, context := range c.contexts {
		payload, err := appendExtents(be.AppendUint32(nil, uint32(i+1)), context, r)
		if err != nil {
			return nil, err
		}
		start := len(reply)
		if reply = append(appendChunk(reply, r, nbdproto.ChunkBlockStatus, len(payload)), payload...); i < len(c.contexts)-1 {
			notLast(reply[start:])
		}
	}
	return reply, nil
}

func appendExtents(p []byte, context metaContext, r *request) ([]byte, error) {
	off, end := r.offset, r.offset+r.length
	for range maxExtents {
		n, flags, err := context(off, end-off)
		if err != nil {
			return nil, err
		}
		if last := len(p) - 8; last > 0 && be.Uint32(p[last+4:]) == flags {
			be.PutUint32(p[last:], be.Uint32(p[last:])+uint32(n))
		} else if last > 0 && r.flags&nbdproto.FlagReqOne != 0 {
			break
		} else {
			p = be.AppendUint32(be.AppendUint32(p, uint32(n)), flags)
		}
		if off += n; off == end {
			break
		}
	}
	return p, nil
}
