package nbd

import (
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"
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
	set := option == optSetMetaContext
	if set {
		if c.selection = (selection{}); !c.structured {
			return repErrInvalid, "negotiate structured replies first"
		}
	}
	if len(data) > maxOptionBytes {
		return repErrTooBig, optionTooBig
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
		return repErrInvalid, "malformed option"
	}
	name, device, err := c.open(name)
	if err != nil {
		return repErrUnknown, err.Error()
	}
	names := []string{allocationContext}
	for _, prefix := range changedPrefixes {
		for _, snapshot := range device.SnapshotNames() {
			names = append(names, prefix+snapshot)
		}
	}
	_ = device.Close() // it was not used
	names = slices.DeleteFunc(names, func(name string) bool {
		namespace, prefix := name[:strings.Index(name, ":")+1], name[:strings.LastIndex(name, ":")+1]
		return !queries[name] && (set || (len(queries) > 0 && !queries[namespace] && !queries[prefix]))
	})
	if set && len(names) > maxContexts {
		return repErrTooBig, "select at most 4 contexts"
	}
	for i, context := range names {
		var id uint32
		if set {
			id, c.selection = uint32(i+1), selection{name, names}
		}
		c.answer(option, repMetaContext, append(be.AppendUint32(nil, id), context...))
	}
	return repAck, ""
}

// openContexts readies the selection, if it was made for this export.
func (c *conn) openContexts(export string, device Device) (contexts []metaContext, err error) {
	if c.selection.export != export {
		return nil, nil
	}
	for _, name := range c.selection.names {
		extents, flags := Extents(device), map[bool]uint32{false: stateHole | stateZero}
		if name != allocationContext {
			if extents, err = device.ChangesSince(name[strings.LastIndex(name, ":")+1:]); err != nil {
				return nil, err
			}
			flags = map[bool]uint32{true: stateChanged}
		}
		contexts = append(contexts, func(off, length int64) (int64, uint32, error) {
			n, is, err := extents.Extent(off, length)
			return n, flags[is], err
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
		if reply = append(appendChunk(reply, r, chunkBlockStatus, len(payload)), payload...); i < len(c.contexts)-1 {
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
		} else if last > 0 && r.flags&flagReqOne != 0 {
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
