package format

import (
	"math"
	"slices"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

func (s *gribScanner) parseEdition1(w *window, m *Message, head octets) error {
	const hasGrid, hasBitmap, large = 0x80, 0x40, 0x800000
	next := m.Offset + 8
	length := func() int64 { return octets(w.peek(next, 3)).unsigned(1, 3) }
	section := func() octets {
		found := w.peek(next, length())
		next += length()
		return found
	}
	var grid octets
	product := section()
	if product.at(8)&hasGrid != 0 {
		grid = section()
	}
	if product.at(8)&hasBitmap != 0 {
		next += length()
	}
	size, dataLength := head.unsigned(5, 7), length()
	if size&large != 0 && dataLength < 120 {
		// Past 8 MiB, the length counts blocks of 120 bytes, and the data section's
		// length field says how much of the last block is unused.
		size = (size&^large)*120 - dataLength + 4
		dataLength = m.Offset + size - 4 - next
	}
	if err := checkEnd(w, m.Offset, size); err != nil {
		return err
	}
	if len(product) < 28 || dataLength < 11 || checkSections(next+dataLength, m.Offset+size) != nil {
		return errSections
	}
	m.Size = size
	var err error
	m.Time, err = meta.Date(int((product.at(25)-1)*100+product.at(13)), int(product.at(14)), int(product.at(15)),
		int(product.at(16)), int(product.at(17)), 0)
	if err != nil {
		return err
	}
	s.header = append(append(append(s.header[:0], 1), product...), grid...)
	dateless := octets(s.header[1:][:len(product)])
	dateless.erase(13, 15)
	dateless.erase(25, 25)
	m.Items = s.items(func() meta.Set { return grib1Items(slices.Clone(dateless), grid) })
	return nil
}

func grib1Items(product, grid octets) meta.Set {
	centre := product.at(5)
	level, levelIsWhole := grib1Level(product)
	timerange := meta.TimerangeGRIB1(int(product.at(21)), int(product.at(18)), product.at(19), product.at(20))
	var proddef meta.Bag
	if product.at(21) == 13 && (centre == 78 || centre == 80 || centre == 200) {
		proddef.Int("tod", 0)
		timerange = nudgingTimerange(product)
	} else {
		proddef.Int("tod", 1)
		product.erase(18, 21)
	}
	addGRIB1Local(&proddef, product)
	items := meta.Set{
		{Type: meta.Origin, Value: meta.Styled("GRIB1", centre, product.at(26), product.at(6))},
		{Type: meta.Product, Value: meta.Styled("GRIB1", centre, product.at(4), product.at(9))},
		{Type: meta.Level, Value: level},
		{Type: meta.Timerange, Value: timerange},
		{Type: meta.Area, Value: grib1Area(product.at(7), grid)},
		{Type: meta.Proddef},
		{Type: meta.Run, Value: meta.Minute(int(product.at(16)), int(product.at(17)))},
	}
	// What other items hold, and how the values are packed, is no part of the digest.
	if levelIsWhole {
		product.erase(11, 12)
	}
	product.erase(1, 10)
	product.erase(16, 17)
	product.erase(26, 28)
	addDigest(&proddef, "rest", product)
	items[5].Value = proddef.After("GRIB")
	return items
}

func grib1Level(product octets) (text string, whole bool) {
	switch levelType := product.at(10); levelType {
	case 1, 2, 3, 4, 5, 6, 7, 8, 102, 200, 201:
		return meta.Styled("GRIB1", levelType), false
	case 101, 104, 106, 108, 110, 112, 114, 116, 120, 121, 128, 141:
		return meta.Styled("GRIB1", levelType, product.at(11), product.at(12)), true
	default:
		return meta.Styled("GRIB1", levelType, product.unsigned(11, 12)), true
	}
}

// nudgingStatistics gives, for each of COSMO's parameter tables, the parameters
// that are averages, accumulations, maxima and minima.
var nudgingStatistics = map[int64][4][]int64{
	2:   {{11, 17, 33, 34, 111, 112, 113, 114, 121, 122, 124, 125, 126, 127}, {57, 61, 78, 79, 90, 152, 153}, {15}, {16}},
	201: {{5, 22, 23, 24, 25, 26, 27}, {20, 42, 102, 113, 132, 135}, {187, 218, 219}},
	202: {{231, 232, 233}},
}

// nudgingTimerange describes a COSMO analysis, whose statistic the parameter implies.
func nudgingTimerange(product octets) string {
	if product.at(19) == 0 && product.at(20) == 0 {
		return "Timedef,0h,254,0h"
	}
	for statistic, parameters := range nudgingStatistics[product.at(4)] {
		if slices.Contains(parameters, product.at(9)) {
			return meta.Styled("Timedef,0h", int64(statistic)) + "," + meta.DurationText(product.at(20)-product.at(19), int(product.at(18)))
		}
	}
	return "Timedef,0h,-,-"
}

// addGRIB1Local adds the keys of ECMWF's local definitions, which other centres borrow.
func addGRIB1Local(proddef *meta.Bag, product octets) {
	const ecmwf = 98
	definition := product.at(41)
	if definition == 0 {
		return
	}
	proddef.Int("ld", definition)
	if product.at(5) != ecmwf && product.at(26) != ecmwf {
		return
	}
	proddef.Int("mt", product.at(43))
	switch definition {
	case 12, 15, 16, 23:
		proddef.Int("nn", product.unsigned(50, 51))
	case 1, 2, 5, 13, 14, 17, 18, 19, 26, 30, 36:
		proddef.Int("nn", product.at(50))
	}
}

func grib1Area(catalogueNumber int64, grid octets) string {
	var area meta.Bag
	if len(grid) == 0 {
		area.Int("grid", catalogueNumber)
		return area.After("GRIB")
	}
	point := func(lat, lon string, at int) {
		area.Int(lat, grid.signed(at, at+2)*1000)
		area.Int(lon, grid.signed(at+3, at+5)*1000)
	}
	gridType := grid.at(6)
	area.Int("type", gridType)
	switch gridType {
	case 10, 14, 30, 34:
		point("latp", "lonp", 33)
		area.Int("rot", int64(math.Round(ibmFloat(grid.unsigned(39, 42))*1e6)))
		fallthrough
	case 0, 1, 4, 20, 24:
		point("latlast", "lonlast", 18)
		fallthrough
	case 3, 5, 13:
		point("latfirst", "lonfirst", 11)
		if !grid.missing(7, 8) {
			area.Int("Ni", grid.unsigned(7, 8))
		}
		area.Int("Nj", grid.unsigned(9, 10))
	}
	addDigest(&area, "grid", grid)
	return area.After("GRIB")
}

func ibmFloat(bits int64) float64 {
	value := math.Ldexp(float64(bits&0xffffff), 4*int(bits>>24&0x7f-64)-24)
	if bits>>31 != 0 {
		return -value
	}
	return value
}
