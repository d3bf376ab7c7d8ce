package s3api

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"encoding/xml"
	"hash"
	"hash/crc32"
	"net/http"
	"strconv"
	"strings"

	"github.com/minio/crc64nvme"

	"github.com/varve-storage/varve/objstore"
)

// The two ways in which the checksums of parts make an object's.
const (
	typeComposite  = "COMPOSITE"
	typeFullObject = "FULL_OBJECT"
)

// algorithm is a checksum that a client can ask to have checked and kept.
type algorithm struct {
	name, header string
	sizeBytes    int
	newHash      func() hash.Hash
	polynomial   uint64 // of a CRC, with its bits reversed; otherwise 0
	composable   bool   // a multipart upload may ask for typeComposite
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

var algorithms = []*algorithm{
	{"CRC32", "X-Amz-Checksum-Crc32", 4, func() hash.Hash { return crc32.NewIEEE() }, crc32.IEEE, true},
	{"CRC32C", "X-Amz-Checksum-Crc32c", 4, func() hash.Hash { return crc32.New(castagnoli) }, crc32.Castagnoli, true},
	{"CRC64NVME", "X-Amz-Checksum-Crc64nvme", 8, func() hash.Hash { return crc64nvme.New() }, crc64nvme.NVME, false},
	{"SHA1", "X-Amz-Checksum-Sha1", sha1.Size, sha1.New, 0, true},
	{"SHA256", "X-Amz-Checksum-Sha256", sha256.Size, sha256.New, 0, true},
}

// algorithmNamed gives nil for a name that is empty or unknown.
func algorithmNamed(name string) *algorithm {
	for _, a := range algorithms {
		if strings.EqualFold(a.name, name) {
			return a
		}
	}
	return nil
}

// askedAlgorithm reads an optional header that names an algorithm.
func (r *request) askedAlgorithm(header string) (*algorithm, error) {
	name := r.header(header)
	a := algorithmNamed(name)
	if a == nil && name != "" {
		return nil, errNotImplemented.because("Varve does not implement the checksum %.64q.", name).with("Header", strings.ToLower(header))
	}
	return a, nil
}

// sentChecksum finds the one x-amz-checksum- header that has a value, if any.
func sentChecksum(headers http.Header) (found *algorithm, value string, err error) {
	for _, a := range algorithms {
		if values := headers[a.header]; len(values) > 0 {
			if found != nil {
				return nil, "", errInvalidRequest.because("A request can carry only one x-amz-checksum- value.")
			}
			found, value = a, strings.Join(values, ",")
		}
	}
	return found, value, nil
}

// formatChecksum writes the checksum of something made of so many parts.
func formatChecksum(c objstore.Checksum, parts int) string {
	text := base64.StdEncoding.EncodeToString(c.Sum)
	if c.Composite {
		text += "-" + strconv.Itoa(parts)
	}
	return text
}

func checksumType(c objstore.Checksum) string {
	switch {
	case c.Algorithm == "":
		return ""
	case c.Composite:
		return typeComposite
	}
	return typeFullObject
}

func setChecksumHeader(h http.Header, c objstore.Checksum, parts int) {
	if a := algorithmNamed(c.Algorithm); a != nil {
		h.Set(a.header, formatChecksum(c, parts))
	}
}

func setHeaderUnlessEmpty(h http.Header, name, value string) {
	if value != "" {
		h.Set(name, value)
	}
}

// checksumElement is ChecksumCRC32 or one of its kin.
type checksumElement struct {
	XMLName xml.Name
	Value   string `xml:",chardata"`
}

func newChecksumElement(c objstore.Checksum, parts int) *checksumElement {
	if c.Algorithm == "" {
		return nil
	}
	return &checksumElement{xml.Name{Local: "Checksum" + c.Algorithm}, formatChecksum(c, parts)}
}

// combine gives an object's checksum from its parts', without their data.
func (a *algorithm) combine(parts []objstore.Part, composite bool) objstore.Checksum {
	c := objstore.Checksum{Algorithm: a.name, Composite: composite}
	if composite {
		h := a.newHash()
		for _, part := range parts {
			h.Write(part.Checksum.Sum)
		}
		c.Sum = h.Sum(nil)
		return c
	}
	// The CRC of A followed by B is crc(A) * x^(bits in B) + crc(B).
	var whole uint64
	for _, part := range parts {
		var crc uint64
		for _, b := range part.Checksum.Sum {
			crc = crc<<8 | uint64(b)
		}
		power := a.one() >> 8 // x^8, which is one byte
		for n := part.Size; n > 0; n >>= 1 {
			if n&1 != 0 {
				whole = a.multiply(whole, power)
			}
			power = a.multiply(power, power)
		}
		whole ^= crc
	}
	for i := a.sizeBytes - 1; i >= 0; i-- {
		c.Sum = append(c.Sum, byte(whole>>(8*i)))
	}
	return c
}

// one is the polynomial 1: in a reflected CRC the top bit is the lowest power.
func (a *algorithm) one() uint64 { return 1 << (8*a.sizeBytes - 1) }

// multiply multiplies two polynomials modulo the CRC's.
func (a *algorithm) multiply(p, q uint64) (product uint64) {
	for term := a.one(); term != 0; term >>= 1 {
		if p&term != 0 {
			product ^= q
		}
		q = q>>1 ^ (q&1)*a.polynomial
	}
	return product
}
