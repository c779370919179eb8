// Package specimen makes valid weather messages for tests and benchmarks.
package specimen

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"
)

// Field describes a GRIB message on an isobaric level, with a row of 16-bit values.
type Field struct {
	Time             time.Time
	Parameter, Level int
	// Values is how many there are, and Seed picks them.
	Values int
	Seed   uint64
}

func be(size, value int) []byte {
	return binary.BigEndian.AppendUint64(nil, uint64(value))[8-size:]
}

func section(lengthSize int, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return append(be(lengthSize, lengthSize+len(body)), body...)
}

func (f Field) values() []byte {
	values := make([]byte, 2*f.Values)
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], f.Seed)
	_, _ = rand.NewChaCha8(seed).Read(values) // it cannot fail
	return values
}

// GRIB1 encodes the field in edition 1, from the centre 98 and the table 128. Past
// 8 MiB it takes the form that ecCodes gives large messages.
func (f Field) GRIB1() []byte {
	const large = 0x800000
	year := f.Time.Year() - 1
	product := section(3, []byte{128, 98, 1, 255, 0x80, byte(f.Parameter), 100}, be(2, f.Level),
		[]byte{byte(year%100 + 1), byte(f.Time.Month()), byte(f.Time.Day()), byte(f.Time.Hour()), byte(f.Time.Minute()), 1, 0, 0, 0, 0, 0, 0, byte(year/100 + 1), 0, 0, 0})
	columns := min(f.Values, 1000)
	grid := section(3, []byte{0, 255, 0}, be(2, columns), be(2, f.Values/columns), be(3, 60000), be(3, 0), []byte{0x80},
		be(3, 60000-10*(f.Values/columns-1)), be(3, 10*(columns-1)), be(2, 10), be(2, 10), make([]byte, 5))
	data := section(3, []byte{8, 0, 0, 0, 0, 0, 0, 16}, f.values(), []byte{0})
	size := 8 + len(product) + len(grid) + len(data) + 4
	if size >= large {
		blocks := (size - 4 + 119) / 120
		copy(data, be(3, blocks*120-size+4))
		size = large | blocks
	}
	return slices.Concat([]byte("GRIB"), be(3, size), []byte{1}, product, grid, data, []byte("7777"))
}

// GRIB2 encodes the field in edition 2, with a product definition template whose
// octets past those of template 0 are extra.
func (f Field) GRIB2(template int, extra ...byte) []byte {
	t := f.Time
	body := slices.Concat(
		section(4, []byte{1}, be(2, 98), be(2, 0), []byte{4, 0, 1}, be(2, t.Year()),
			[]byte{byte(t.Month()), byte(t.Day()), byte(t.Hour()), byte(t.Minute()), byte(t.Second()), 0, 1}),
		section(4, []byte{3, 0}, be(4, f.Values), []byte{0, 0, 0, 0, 6}, make([]byte, 15), be(4, f.Values), be(4, 1), make([]byte, 8),
			be(4, 60e6), be(4, 0), []byte{48}, be(4, 60e6), be(4, 10*(f.Values-1)), be(4, 10), be(4, 10), []byte{0}),
		section(4, []byte{4, 0, 0}, be(2, template), []byte{0, byte(f.Parameter), 2, 0, 1, 0, 0, 0, 1}, be(4, 6),
			[]byte{100, 0}, be(4, f.Level*100), slices.Repeat([]byte{255}, 6), extra),
		section(4, []byte{5}, be(4, f.Values), make([]byte, 10), []byte{16, 0}),
		section(4, []byte{6, 255}),
		section(4, []byte{7}, f.values()))
	return slices.Concat([]byte("GRIB\x00\x00\x00\x02"), be(8, 16+len(body)+4), body, []byte("7777"))
}

// BUFR encodes a station's number in an edition from 2 to 4, as a given revision.
func BUFR(edition int, t time.Time, station, revision int) []byte {
	clock := []byte{byte(t.Month()), byte(t.Day()), byte(t.Hour()), byte(t.Minute())}
	id := section(3, []byte{0, 0, 98, byte(revision), 0, 0, 1, 13, 0, byte(t.Year() % 100)}, clock, []byte{0})
	if edition == 4 {
		id = section(3, []byte{0, 0, 98, 0, 0, byte(revision), 0, 0, 255, 1, 13, 0}, be(2, t.Year()), clock, []byte{byte(t.Second())})
	}
	body := slices.Concat(id, section(3, []byte{0, 0, 1, 0x80, 1, 2, 0}), section(3, []byte{0}, be(2, station<<6)))
	return slices.Concat([]byte("BUFR"), be(3, 8+len(body)+4), []byte{byte(edition)}, body, []byte("7777"))
}
