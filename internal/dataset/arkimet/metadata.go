package arkimet

import (
	"errors"
	"fmt"

	"github.com/anchore/go-lzo"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

const (
	reftimeCode, sourceCode = 5, 7
	// maxGroup is far more than the 256 records that a group holds at most.
	maxGroup = 16 << 20
)

// ReadMetadata returns the sorted table in a ".metadata".
func ReadMetadata(path string) (*sidecar.Table, error) {
	contents, err := disk.ReadFile(path, 4<<30)
	if err != nil {
		return nil, err
	}
	table, err := decodeMetadata(contents)
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %w", path, fault.ErrDamaged, err)
	}
	return table, nil
}

func decodeMetadata(contents []byte) (*sidecar.Table, error) {
	r := bundleReader{items: map[string]meta.Item{}}
	if err := r.bundles(contents, true); err != nil {
		return nil, err
	}
	r.table.Sort()
	r.table.Recount()
	return &r.table, nil
}

type bundleReader struct {
	table sidecar.Table
	items map[string]meta.Item // by their encoding
}

func (r *bundleReader) bundles(contents []byte, outermost bool) error {
	for c := (cursor{rest: contents}); len(c.rest) > 0; {
		if c.rest[0] == 0 {
			c.octet()
			continue
		}
		signature, version := string(c.bytes(2)), c.unsigned(2)
		payload := c.bytes(uint64(c.unsigned(4)))
		var err error
		switch {
		case c.bad:
			err = errors.New("it is cut off")
		case version != 0:
			err = fmt.Errorf("a bundle has the unknown version %d", version)
		case signature == "MD":
			err = r.record(payload)
		case signature == "!D": // old releases marked deleted data so
		case signature == "MG" && outermost:
			err = r.group(payload)
		default:
			err = fmt.Errorf("a bundle has the unknown signature %q", signature)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *bundleReader) group(payload []byte) error {
	c := cursor{rest: payload}
	size := c.unsigned(4)
	if c.bad || size > maxGroup || size > 256*int64(len(payload)) {
		return errors.New("a compressed group has an impossible size")
	}
	expanded := make([]byte, size)
	if n, err := lzo.Decompress(c.rest, expanded); err != nil || n != len(expanded) {
		return errors.New("a compressed group does not expand")
	}
	return r.bundles(expanded, false)
}

func (r *bundleReader) record(payload []byte) error {
	var record sidecar.Record
	var timed, placed bool
	for c := (cursor{rest: payload}); len(c.rest) > 0; {
		start := c.rest
		code := c.varint()
		body := cursor{rest: c.bytes(c.varint())}
		switch name := typeNames[code]; {
		case c.bad:
			return errors.New("an item is cut off")
		case code == reftimeCode:
			record.Time, timed = body.reftime()
		case code == sourceCode:
			record.Span, placed = body.source()
		case name != "":
			encoded := start[:len(start)-len(c.rest)]
			item, known := r.items[string(encoded)]
			if !known {
				item = decodeItem(name, body.rest)
				r.items[string(encoded)] = item
			}
			record.Items = append(record.Items, item)
		}
	}
	if !timed {
		return errors.New("a datum has no reference time")
	}
	if !placed {
		return errors.New("a datum has no place in the segment")
	}
	r.table.Records = append(r.table.Records, record)
	return nil
}

// reftime reads an instant, or the start of a period.
func (c *cursor) reftime() (meta.Time, bool) {
	c.octet()
	bits := int(c.unsigned(5))
	t, err := meta.Date(bits>>26, bits>>22&15, bits>>17&31, bits>>12&31, bits>>6&63, min(bits&63, 59))
	return meta.TimeOf(t), err == nil
}

func (c *cursor) source() (sidecar.Span, bool) {
	const blob = 1
	style := c.octet()
	c.bytes(uint64(c.octet())) // the format
	c.bytes(c.varint())        // the segment's name
	span := sidecar.Span{Offset: int64(c.varint()), Size: int64(c.varint())}
	return span, style == blob && !c.bad
}
