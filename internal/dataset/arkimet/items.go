// Package arkimet reads the sidecars that arkimet writes. It changes nothing.
// They hold no checksums, so those of their records are zero.
package arkimet

import (
	"encoding/binary"
	"encoding/hex"
	"strconv"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

// typeNames gives the types that queries know, by their codes.
var typeNames = map[uint64]string{
	1: meta.Origin, 2: meta.Product, 3: meta.Level, 4: meta.Timerange, 9: meta.Area, 10: meta.Proddef, 15: meta.Run,
}

// cursor reads big-endian fields, and zeros once its input has run out.
type cursor struct {
	rest []byte
	bad  bool
}

func (c *cursor) bytes(size uint64) []byte {
	if size > uint64(len(c.rest)) {
		c.rest, c.bad = nil, true
		return nil
	}
	found := c.rest[:size]
	c.rest = c.rest[size:]
	return found
}

func (c *cursor) unsigned(size uint64) (value int64) {
	for _, b := range c.bytes(size) {
		value = value<<8 | int64(b)
	}
	return value
}

func (c *cursor) octet() int64 { return c.unsigned(1) }

// octetOr reads a last field that may be left out.
func (c *cursor) octetOr(fallback int64) int64 {
	if len(c.rest) == 0 {
		return fallback
	}
	return c.octet()
}

func (c *cursor) varint() uint64 {
	value, size := binary.Uvarint(c.rest)
	if size <= 0 || value >= 1<<62 {
		c.rest, c.bad = nil, true
		return 0
	}
	c.rest = c.rest[size:]
	return value
}

// decodeItem turns an item's body into its text. One of an unknown style keeps
// its bytes, in hex, and matches no query.
func decodeItem(itemType string, body []byte) meta.Item {
	c := &cursor{rest: body}
	value := c.item(itemType, c.octet())
	if value == "" || c.bad {
		value = "UNKNOWN," + hex.EncodeToString(body)
	}
	return meta.Item{Type: itemType, Value: value}
}

func (c *cursor) item(itemType string, style int64) string {
	type kind struct {
		itemType string
		style    int64
	}
	switch (kind{itemType, style}) {
	case kind{meta.Origin, 1}, kind{meta.Product, 1}:
		return meta.Styled("GRIB1", c.octet(), c.octet(), c.octet())
	case kind{meta.Origin, 2}:
		return meta.Styled("GRIB2", c.unsigned(2), c.unsigned(2), c.octet(), c.octet(), c.octet())
	case kind{meta.Origin, 3}:
		return meta.Styled("BUFR", c.octet(), c.octet())
	case kind{meta.Product, 2}:
		return meta.Styled("GRIB2", c.unsigned(2), c.octet(), c.octet(), c.octet(), c.octetOr(4), c.octetOr(255))
	case kind{meta.Product, 3}:
		return c.bag(meta.Styled("BUFR", c.octet(), c.octet(), c.octet()))
	case kind{meta.Product, 5}, kind{meta.Area, 3}:
		return meta.Styled("VM2", c.unsigned(4))
	case kind{meta.Level, 1}:
		return c.levelGRIB1()
	case kind{meta.Level, 2}:
		return "GRIB2S" + c.surface()
	case kind{meta.Level, 3}:
		return "GRIB2D" + c.surface() + c.surface()
	case kind{meta.Timerange, 1}:
		return meta.TimerangeGRIB1(int(c.octet()), int(c.octet()), c.octet(), c.octet())
	case kind{meta.Timerange, 2}:
		return meta.Styled("GRIB2", c.octet(), c.octet(), int64(int32(c.unsigned(4))), int64(int32(c.unsigned(4))))
	case kind{meta.Timerange, 3}:
		return "BUFR," + c.duration()
	case kind{meta.Timerange, 4}:
		step := c.duration()
		if statistic := c.octet(); statistic != 255 {
			return meta.Styled("Timedef,"+step, statistic) + "," + c.duration()
		}
		return "Timedef," + step + ",-,-"
	case kind{meta.Area, 1}, kind{meta.Proddef, 1}:
		return c.bag("GRIB")
	case kind{meta.Run, 1}:
		minutes := int(c.varint() % (24 * 60))
		return meta.Minute(minutes/60, minutes%60)
	}
	return ""
}

func (c *cursor) levelGRIB1() string {
	switch levelType := c.octet(); {
	case len(c.rest) == 0:
		return meta.Styled("GRIB1", levelType)
	case singleValued[levelType]:
		return meta.Styled("GRIB1", levelType, int64(c.varint()))
	default:
		return meta.Styled("GRIB1", levelType, c.octet(), c.octet())
	}
}

// singleValued holds the level types whose one value arkimet stores as a varint.
var singleValued = map[int64]bool{20: true, 100: true, 103: true, 105: true, 107: true, 109: true, 111: true,
	113: true, 115: true, 117: true, 119: true, 125: true, 126: true, 160: true}

func (c *cursor) surface() (text string) {
	kind, scale, value := c.octet(), int64(int8(c.octet())), int64(int32(c.varint()))
	for _, field := range []struct{ value, missing int64 }{{kind, 255}, {scale, -1}, {value, -1}} {
		if field.value == field.missing {
			text += "," + meta.Missing
		} else {
			text += "," + strconv.FormatInt(field.value, 10)
		}
	}
	return text
}

func (c *cursor) duration() string {
	unit := c.octet()
	if unit == 255 {
		return meta.Missing
	}
	return meta.DurationText(int64(int32(c.varint())), int(unit))
}

// bag reads pairs to the end. The top two bits of a value's first byte say whether
// the other six are a small number, the sign and size of a larger one, or the
// length of a string.
func (c *cursor) bag(style string) string {
	var bag meta.Bag
	for len(c.rest) > 0 {
		key, lead := string(c.bytes(uint64(c.octet()))), c.octet()
		switch {
		case lead>>6 == 0:
			bag.Int(key, int64(int8(lead<<2)>>2))
		case lead>>4 == 4 && lead&8 == 0:
			bag.Int(key, c.unsigned(uint64(lead&7+1)))
		case lead>>4 == 4:
			bag.Int(key, -c.unsigned(uint64(lead&7+1)))
		case lead>>6 == 2:
			bag.Text(key, string(c.bytes(uint64(lead&0x3f))))
		default:
			return ""
		}
	}
	return bag.After(style)
}
