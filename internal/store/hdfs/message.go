package hdfs

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"

	"google.golang.org/protobuf/encoding/protowire"
)

// maxMessageBytes bounds a datanode's answer, which is a status and a line of text.
const maxMessageBytes = 4 << 10

// message is an encoded protocol buffer. The client library keeps its generated
// types internal, so fields go by their numbers in Hadoop's .proto files. An
// absent field reads as zero.
type message []byte

func (m message) withNumber(field protowire.Number, value uint64) message {
	return protowire.AppendVarint(protowire.AppendTag(m, field, protowire.VarintType), value)
}

func (m message) withFlag(field protowire.Number, value bool) message {
	return m.withNumber(field, protowire.EncodeBool(value))
}

func (m message) withText(field protowire.Number, value string) message {
	return protowire.AppendString(protowire.AppendTag(m, field, protowire.BytesType), value)
}

func (m message) with(field protowire.Number, value message) message {
	return protowire.AppendBytes(protowire.AppendTag(m, field, protowire.BytesType), value)
}

// pathRequest starts a request whose first field is a path, as most are.
func pathRequest(path string) message { return message{}.withText(1, path) }

// values yields the encodings of a field, up to the first malformed one.
func (m message) values(field protowire.Number, kind protowire.Type) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for rest := m; len(rest) > 0; {
			number, found, tagBytes := protowire.ConsumeTag(rest)
			if tagBytes < 0 {
				return
			}
			rest = rest[tagBytes:]
			n := protowire.ConsumeFieldValue(number, found, rest)
			if n < 0 || (number == field && found == kind && !yield(rest[:n])) {
				return
			}
			rest = rest[n:]
		}
	}
}

func (m message) numbers(field protowire.Number) (all []uint64) {
	for encoded := range m.values(field, protowire.VarintType) {
		value, _ := protowire.ConsumeVarint(encoded)
		all = append(all, value)
	}
	return all
}

func (m message) number(field protowire.Number) uint64 {
	for encoded := range m.values(field, protowire.VarintType) {
		value, _ := protowire.ConsumeVarint(encoded)
		return value
	}
	return 0
}

func (m message) fixed64(field protowire.Number) uint64 {
	for encoded := range m.values(field, protowire.Fixed64Type) {
		return binary.LittleEndian.Uint64(encoded)
	}
	return 0
}

func (m message) fixed32(field protowire.Number) uint32 {
	for encoded := range m.values(field, protowire.Fixed32Type) {
		return binary.LittleEndian.Uint32(encoded)
	}
	return 0
}

func (m message) parts(field protowire.Number) (all []message) {
	for encoded := range m.values(field, protowire.BytesType) {
		value, _ := protowire.ConsumeBytes(encoded)
		all = append(all, value)
	}
	return all
}

// part returns nil if the field is absent.
func (m message) part(field protowire.Number) message {
	for encoded := range m.values(field, protowire.BytesType) {
		value, _ := protowire.ConsumeBytes(encoded)
		return value
	}
	return nil
}

func (m message) flag(field protowire.Number) bool   { return m.number(field) != 0 }
func (m message) text(field protowire.Number) string { return string(m.part(field)) }

// readMessage reads a message that follows its length. It is valid until the next read.
func readMessage(r *bufio.Reader) (message, error) {
	length, err := binary.ReadUvarint(r)
	if err != nil {
		return nil, unexpected(err)
	}
	if length == 0 || length > maxMessageBytes {
		return nil, fmt.Errorf("an answer of %d bytes", length)
	}
	return take(r, int(length))
}

// take returns the next n bytes, which must fit r's buffer. They are valid until the next read.
func take(r *bufio.Reader, n int) ([]byte, error) {
	p, err := r.Peek(n)
	if err == nil {
		_, err = r.Discard(n)
	}
	return p, unexpected(err)
}

// unexpected keeps the end of a connection from passing for the end of a file.
func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
