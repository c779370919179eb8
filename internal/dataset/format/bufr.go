package format

import "github.com/seqfs/seqfs/internal/dataset/meta"

var _ = register(Format{
	Name:              "bufr",
	Unique:            []string{meta.Reftime, meta.Origin, meta.Product, meta.Content},
	Label:             []string{meta.Origin, meta.Product},
	ContentIdentifies: true,
	Revised:           true,
	Scan: func(input Input, _ Options, yield func(*Message) error) error {
		return framing{magic: "BUFR", firstEdition: 2, lastEdition: 4, parse: parseBUFR}.scan(input, yield)
	},
})

func parseBUFR(w *window, m *Message) error {
	const headSize, hasLocalSection = 8, 0x80
	head := octets(w.peek(m.Offset, headSize+3))
	if head == nil {
		return errCutHeader
	}
	size := head.unsigned(5, 7)
	if err := checkEnd(w, m.Offset, size); err != nil {
		return err
	}
	id := octets(w.peek(m.Offset+headSize, min(head.unsigned(9, 11), 22)))
	shortest, revision, flags := 17, 7, id.at(8)
	if head.at(8) == 4 {
		shortest, revision, flags = 22, 9, id.at(10)
	}
	next, sections := m.Offset+headSize, 3
	if flags&hasLocalSection != 0 {
		sections++
	}
	for range sections {
		length := octets(w.peek(next, 3)).unsigned(1, 3)
		if length < 4 {
			return errSections
		}
		next += length
	}
	if len(id) < shortest || checkSections(next, m.Offset+size) != nil {
		return errSections
	}
	m.Size, m.RevisionAt = size, headSize+revision-1

	var origin, product string
	var err error
	if head.at(8) == 4 {
		origin, product = meta.Styled("BUFR", id.unsigned(5, 6), id.unsigned(7, 8)), meta.Styled("BUFR", id.at(11), id.at(12), id.at(13))
		m.Time, err = meta.Date(fullYear(id.unsigned(16, 17)), int(id.at(18)), int(id.at(19)), int(id.at(20)), int(id.at(21)), int(id.at(22)))
	} else {
		origin, product = meta.Styled("BUFR", id.at(6), id.at(5)), meta.Styled("BUFR", id.at(9), 255, id.at(10))
		m.Time, err = meta.Date(fullYear(id.at(13)), int(id.at(14)), int(id.at(15)), int(id.at(16)), int(id.at(17)), 0)
	}
	m.Items = meta.Set{{Type: meta.Origin, Value: origin}, {Type: meta.Product, Value: product}}
	return err
}

// fullYear completes a year of the century, which some writers give even in edition 4.
func fullYear(year int64) int {
	switch {
	case year <= 50:
		year += 2000
	case year <= 255:
		year += 1900
	}
	return int(year)
}
