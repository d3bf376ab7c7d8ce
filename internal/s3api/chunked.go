package s3api

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"strconv"
	"strings"
)

const (
	maxChunkLineBytes = 512
	maxTrailerLines   = 8
	// Small chunks cost a signature each, so only the last may be under this.
	minSignedChunkBytes = 8 << 10
)

var (
	errChunkFraming  = errIncompleteBody.because("The aws-chunked framing cannot be read.")
	errChunkTooSmall = newError(403, "InvalidChunkSizeError", "Only the last chunk of data may be smaller than 8 KiB.")
)

// chunkReader removes the aws-chunked framing:
//
//	HEXSIZE[;chunk-signature=HEX] CRLF DATA CRLF    for each chunk
//	0[;chunk-signature=HEX] CRLF
//	[NAME:VALUE CRLF [x-amz-trailer-signature:HEX CRLF]]
//	CRLF
//
// It holds no chunk in memory, so data comes out before its signature has been
// checked: nothing may be trusted until Read has returned io.EOF.
type chunkReader struct {
	source      *bufio.Reader
	signature   *signatureV4 // nil if the chunks are not signed
	trailerName string       // in lower case; empty if there is no trailer

	size, left   int64 // of the current chunk; size is 0 before the first
	chunks       int   // how many have begun
	claimed      string
	hash         hash.Hash
	trailerValue string // set by the time of io.EOF
	err          error
}

func newChunkReader(source io.Reader, signature *signatureV4, trailerName string) *chunkReader {
	c := &chunkReader{source: bufio.NewReaderSize(source, maxChunkLineBytes), signature: signature, trailerName: trailerName}
	if signature != nil {
		c.hash = sha256.New()
	}
	return c
}

func (c *chunkReader) Read(p []byte) (int, error) {
	if c.err == nil && c.left == 0 {
		c.err = c.nextChunk()
	}
	if c.err != nil {
		return 0, c.err
	}
	n, err := c.source.Read(p[:min(int64(len(p)), c.left)])
	c.left -= int64(n)
	if c.hash != nil {
		c.hash.Write(p[:n])
	}
	c.err = endIsEarly(err)
	return n, c.err
}

// endIsEarly converts the error of a read in the middle of the body, where the end of the stream
// means that the body is incomplete.
func endIsEarly(err error) error {
	if errors.Is(err, io.EOF) {
		return errIncompleteBody
	}
	return err
}

func (c *chunkReader) nextChunk() error {
	if c.size > 0 {
		if line, err := c.line(); err != nil {
			return endIsEarly(err)
		} else if line != "" {
			return errChunkFraming
		}
		if err := c.checkSignature(); err != nil {
			return err
		}
	}
	line, err := c.line()
	if err != nil {
		return endIsEarly(err)
	}
	digits, claimed, signed := strings.Cut(line, ";chunk-signature=")
	size, err := strconv.ParseUint(digits, 16, 63)
	if err != nil || signed != (c.signature != nil) {
		return errChunkFraming
	}
	if signed && size > 0 && c.size > 0 && c.size < minSignedChunkBytes {
		return errChunkTooSmall.with("Chunk", c.chunks).with("BadChunkSize", c.size)
	}
	c.size, c.left, c.claimed = int64(size), int64(size), claimed
	c.chunks++
	if size > 0 {
		return nil
	}
	if err := c.checkSignature(); err != nil {
		return err
	}
	if err := c.readTrailer(); err != nil {
		return err
	}
	return io.EOF
}

func (c *chunkReader) checkSignature() error {
	if c.signature == nil {
		return nil
	}
	defer c.hash.Reset()
	return c.signature.checkChunk(c.claimed, c.hash.Sum(nil))
}

// readTrailer reads to the end of the body. It skips empty lines, since
// clients differ in where they put them.
func (c *chunkReader) readTrailer() error {
	var claimed string
	for range maxTrailerLines {
		line, err := c.line()
		if errors.Is(err, io.EOF) {
			return c.checkTrailer(claimed)
		} else if err != nil {
			return err
		}
		name, value, _ := strings.Cut(line, ":")
		switch name = strings.ToLower(name); {
		case line == "":
		case c.trailerName == "":
			return errMalformedTrailer
		case name == c.trailerName && c.trailerValue == "":
			c.trailerValue = strings.Trim(value, " \t")
		case name == "x-amz-trailer-signature" && c.signature != nil && claimed == "":
			claimed = strings.Trim(value, " \t")
		default:
			return errMalformedTrailer
		}
	}
	return errMalformedTrailer
}

func (c *chunkReader) checkTrailer(claimed string) error {
	switch {
	case c.trailerName == "":
		return nil
	case c.trailerValue == "":
		return errMalformedTrailer
	case c.signature != nil:
		return c.signature.checkTrailer(claimed, c.trailerName, c.trailerValue)
	}
	return nil
}

// line returns io.EOF only if the body ends between lines.
func (c *chunkReader) line() (string, error) {
	line, err := c.source.ReadSlice('\n')
	switch {
	case errors.Is(err, bufio.ErrBufferFull):
		return "", errChunkFraming
	case err != nil && len(line) > 0:
		return "", endIsEarly(err)
	case err != nil:
		return "", err
	}
	return strings.TrimSuffix(string(line[:len(line)-1]), "\r"), nil
}
