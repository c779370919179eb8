package format

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

func (s *gribScanner) parseEdition2(w *window, m *Message, head octets) error {
	size := head.unsigned(9, 16)
	if err := checkEnd(w, m.Offset, size); err != nil {
		return err
	}
	// The items describe the first field. Later ones count through a digest.
	var sections [5]octets
	var laterFields uint64
	end, last := m.Offset+size-int64(len(endMark)), int64(0)
	for next := m.Offset + 16; next < end; {
		start := octets(w.peek(next, 5))
		length, number := start.unsigned(1, 4), start.at(5)
		if length < 5 || length > end-next || number < 1 || number > 7 || number <= last && last != 7 {
			return errSections
		}
		if number <= 4 && sections[4] == nil {
			sections[number] = w.peek(next, length)
		} else if number <= 4 {
			laterFields = laterFields*31 + xxhash.Sum64(w.peek(next, length))
		}
		next, last = next+length, number
	}
	identification := sections[1]
	if last != 7 || len(identification) < 21 || len(sections[3]) < 14 || len(sections[4]) < 9 {
		return errSections
	}
	m.Size = size
	var err error
	m.Time, err = meta.Date(int(identification.unsigned(13, 14)), int(identification.at(15)), int(identification.at(16)),
		int(identification.at(17)), int(identification.at(18)), int(identification.at(19)))
	if err != nil {
		return err
	}
	s.header = binary.BigEndian.AppendUint64(append(s.header[:0], 2, head[6]), laterFields)
	prefix := len(s.header)
	for _, section := range sections {
		s.header = append(s.header, section...)
	}
	octets(s.header[prefix:]).erase(13, 16)
	m.Items = s.items(func() meta.Set {
		field := grib2Field{discipline: head.at(7), identification: slices.Clone(identification),
			local: sections[2], product: slices.Clone(sections[4]), laterFields: laterFields}
		return field.items(sections[3])
	})
	return nil
}

// productTemplate places the parts of a product definition template, as octets
// of template 4.0 would be numbered.
type productTemplate struct {
	shift      int // the octets inserted before the generating process
	variety    variety
	statistics int // where the statistical processing starts, or 0
	noLevel    bool
}

// variety is what follows the level in a template.
type variety int

const (
	plain variety = iota
	member
	derived
	probability
	percentile
)

var productTemplates = map[int64]productTemplate{
	0: {}, 1: {variety: member}, 2: {variety: derived}, 3: {variety: derived}, 4: {variety: derived},
	5: {variety: probability}, 6: {variety: percentile}, 7: {}, 15: {}, 51: {}, 86: {},
	8: {statistics: 35}, 9: {variety: probability, statistics: 48}, 10: {variety: percentile, statistics: 36},
	11: {variety: member, statistics: 38}, 12: {variety: derived, statistics: 37},
	13: {variety: derived, statistics: 69}, 14: {variety: derived, statistics: 65},
	32: {noLevel: true}, 33: {noLevel: true}, 1000: {noLevel: true},
	40: {shift: 2}, 41: {shift: 2, variety: member}, 42: {shift: 2, statistics: 35}, 43: {shift: 2, variety: member, statistics: 38},
	45: {shift: 13, variety: member}, 46: {shift: 13, statistics: 35}, 48: {shift: 24}, 49: {shift: 24, variety: member},
	55: {shift: 6}, 59: {shift: 6, variety: member}, 60: {variety: member}, 61: {variety: member, statistics: 45},
	70: {shift: 5}, 71: {shift: 5, variety: member}, 72: {shift: 5, statistics: 35}, 73: {shift: 5, variety: member, statistics: 38},
	76: {shift: 3}, 77: {shift: 3, variety: member}, 78: {shift: 3, statistics: 35}, 79: {shift: 3, variety: member, statistics: 38},
}

// grib2Field erases from its sections what an item has come to hold. The rest
// goes into the proddef's digest.
type grib2Field struct {
	discipline                     int64
	identification, local, product octets
	laterFields                    uint64
}

func (f grib2Field) items(grid octets) meta.Set {
	const ecmwf, unset = 98, 255
	id := f.identification
	centre, dataType := id.unsigned(6, 7), id.at(21)
	var proddef meta.Bag
	proddef.Int("tod", dataType)
	process := [3]int64{unset, unset, unset}
	var placing meta.Set
	if template, known := productTemplates[f.product.unsigned(8, 9)]; known && len(f.product) >= 22+template.shift {
		body := f.product[template.shift:]
		process = [3]int64{body.at(12), body.at(13), body.at(14)}
		body.erase(12, 14)
		if !template.noLevel {
			placing = append(placing, meta.Item{Type: meta.Level, Value: grib2Level(body)})
		}
		placing = append(placing, meta.Item{Type: meta.Timerange, Value: grib2Timerange(body, template.statistics, dataType == 0)})
		addVariety(&proddef, body, template.variety)
	}
	if centre == ecmwf && len(f.local) >= 11 {
		proddef.Int("mt", f.local.unsigned(10, 11))
	}
	items := append(meta.Set{
		{Type: meta.Origin, Value: meta.Styled("GRIB2", centre, id.unsigned(8, 9), process[0], process[1], process[2])},
		{Type: meta.Product, Value: meta.Styled("GRIB2", centre, f.discipline, f.product.at(10), f.product.at(11), id.at(10), id.at(11))},
	}, placing...)
	run := meta.Minute(int(id.at(17)), int(id.at(18)))
	id.erase(6, 11)
	id.erase(13, 19)
	f.product.erase(10, 11)
	addDigest(&proddef, "rest", id, f.local, f.product, binary.BigEndian.AppendUint64(nil, f.laterFields))
	return append(items, meta.Item{Type: meta.Area, Value: grib2Area(grid)},
		meta.Item{Type: meta.Proddef, Value: proddef.After("GRIB")}, meta.Item{Type: meta.Run, Value: run})
}

func (o octets) signedText(first, last int) string {
	if o.missing(first, last) {
		return meta.Missing
	}
	return strconv.FormatInt(o.signed(first, last), 10)
}

func grib2Level(body octets) string {
	surface := func(at int) string {
		kind := meta.Missing
		if !body.missing(at, at) {
			kind = strconv.FormatInt(body.at(at), 10)
		}
		return "," + kind + "," + body.signedText(at+1, at+1) + "," + body.signedText(at+2, at+5)
	}
	text := "GRIB2S" + surface(23)
	if !body.missing(29, 29) {
		text = "GRIB2D" + surface(23) + surface(29)
		body.erase(29, 34)
	}
	body.erase(23, 28)
	return text
}

func grib2Timerange(body octets, statistics int, analysis bool) string {
	forecast, unit := body.signed(19, 22), int(body.at(18))
	if statistics == 0 {
		body.erase(18, 22)
		return "Timedef," + meta.DurationText(forecast, unit) + ",254,0h"
	}
	length, lengthUnit := body.unsigned(statistics+15, statistics+18), int(body.at(statistics+14))
	start, _ := meta.DurationOf(forecast, unit)
	period, _ := meta.DurationOf(length, lengthUnit)
	step := meta.Duration{Seconds: start.Seconds + period.Seconds, Months: start.Months + period.Months}
	if analysis {
		step = meta.Duration{}
	}
	return fmt.Sprintf("Timedef,%s,%d,%s", step, body.at(statistics+12), meta.DurationText(length, lengthUnit))
}

func addVariety(proddef *meta.Bag, body octets, variety variety) {
	switch variety {
	case member:
		proddef.Int("ty", body.at(35))
		proddef.Int("pf", body.at(36))
		proddef.Int("tf", body.at(37))
	case derived:
		proddef.Int("d", body.at(35))
		proddef.Int("tf", body.at(36))
	case probability:
		proddef.Int("pt", body.at(37))
		proddef.Text("pl", body.signedText(38, 38)+","+body.signedText(39, 42)+","+body.signedText(43, 43)+","+body.signedText(44, 47))
	case percentile:
		proddef.Int("pv", body.at(35))
	}
}

func grib2Area(grid octets) string {
	var area meta.Bag
	scale := 1.0 // to millionths of a degree
	point := func(lat, lon string, at int) {
		area.Int(lat, int64(math.Round(float64(grid.signed(at, at+3))*scale)))
		area.Int(lon, int64(math.Round(float64(grid.signed(at+4, at+7))*scale)))
	}
	template := grid.unsigned(13, 14)
	area.Int("tn", template)
	switch template {
	case 1, 41:
		point("latp", "lonp", 73)
		area.Int("rot", int64(math.Round(float64(math.Float32frombits(uint32(grid.unsigned(81, 84))))*1e6)))
		fallthrough
	case 0, 40:
		if angle, parts := grid.unsigned(39, 42), grid.unsigned(43, 46); angle != 0 && parts != 0 && !grid.missing(39, 42) && !grid.missing(43, 46) {
			scale = 1e6 * float64(angle) / float64(parts)
		}
		point("latfirst", "lonfirst", 47)
		point("latlast", "lonlast", 56)
	case 10:
		point("latlast", "lonlast", 52)
		fallthrough
	case 20, 30:
		point("latfirst", "lonfirst", 39)
	}
	if len(area) > 1 {
		if !grid.missing(31, 34) {
			area.Int("Ni", grid.unsigned(31, 34))
		}
		area.Int("Nj", grid.unsigned(35, 38))
	}
	addDigest(&area, "grid", grid)
	return area.After("GRIB")
}
