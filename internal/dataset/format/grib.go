package format

import (
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

var _ = register(Format{
	Name:   "grib",
	Unique: []string{meta.Reftime, meta.Origin, meta.Product, meta.Level, meta.Timerange, meta.Area, meta.Proddef},
	Label:  []string{meta.Product, meta.Level, meta.Timerange},
	Scan: func(input Input, _ Options, yield func(*Message) error) error {
		scanner := &gribScanner{}
		return framing{magic: "GRIB", firstEdition: 1, lastEdition: 2, parse: scanner.parse}.scan(input, yield)
	},
})

// gribScanner remembers the headers that it has decoded, since the same fields
// come again with each new date.
type gribScanner struct {
	header    []byte // of the current message, without its date
	known     map[string]meta.Set
	knownSize int
}

func (s *gribScanner) parse(w *window, m *Message) error {
	head := octets(w.peek(m.Offset, 16))
	switch {
	case head == nil:
		return errCutHeader
	case head.at(8) == 1:
		return s.parseEdition1(w, m, head)
	}
	return s.parseEdition2(w, m, head)
}

// items returns the current header's items, which decode makes if they are new.
func (s *gribScanner) items(decode func() meta.Set) meta.Set {
	const maxKnownSize, setSize = 8 << 20, 512
	items, ok := s.known[string(s.header)]
	if !ok {
		if s.knownSize += len(s.header) + setSize; s.known == nil || s.knownSize > maxKnownSize {
			s.known, s.knownSize = map[string]meta.Set{}, 0
		}
		items = decode()
		s.known[string(s.header)] = items
	}
	return items
}

// addDigest stands in for whatever the named keys leave out, so that two fields
// differ in their items even when their template is unknown.
func addDigest(bag *meta.Bag, key string, parts ...[]byte) {
	bag.Text(key, fmt.Sprintf("x%016x", xxhash.Sum64(slices.Concat(parts...))))
}
