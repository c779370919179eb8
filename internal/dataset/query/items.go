package query

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

// style is one way to write an item. Its fields are n for a number, d for a
// duration and t for a time of day.
type style struct {
	name, fields string
	pairs        bool // whether key=value pairs may follow a colon
}

var styles = map[string][]style{
	meta.Origin:    {{"GRIB1", "nnn", false}, {"GRIB2", "nnnnn", false}, {"BUFR", "nn", false}},
	meta.Product:   {{"GRIB1", "nnn", false}, {"GRIB2", "nnnnnn", false}, {"BUFR", "nnn", true}, {"VM2", "n", false}},
	meta.Level:     {{"GRIB1", "nnn", false}, {"GRIB2S", "nnn", false}, {"GRIB2D", "nnnnnn", false}},
	meta.Timerange: {{"GRIB1", "ndd", false}, {"GRIB2", "nnnn", false}, {"Timedef", "dnd", false}, {"BUFR", "d", false}},
	meta.Area:      {{"GRIB", "", true}, {"VM2", "n", false}},
	meta.Proddef:   {{"GRIB", "", true}},
	meta.Run:       {{"MINUTE", "t", false}},
}

func findStyle(itemType, name string) (style, error) {
	known := styles[itemType]
	if known == nil {
		return style{}, fmt.Errorf("the type %.40q is not supported; choose from reftime, %s", itemType, strings.Join(meta.Types, ", "))
	}
	var names []string
	for _, style := range known {
		if strings.EqualFold(style.name, name) {
			return style, nil
		}
		names = append(names, style.name)
	}
	if strings.HasPrefix(strings.ToLower(name), "bbox") {
		return style{}, errors.New("bbox is not supported; match on keys, as in area:GRIB:latfirst=45000000")
	}
	return style{}, fmt.Errorf("the style or alias %.40q is not supported; %s takes %s", name, itemType, strings.Join(names, ", "))
}

func parseItem(itemType, source string) (matcher, error) {
	name := source
	if end := strings.IndexAny(source, ",:"); end >= 0 {
		name = source[:end]
	}
	style, err := findStyle(itemType, trim(name))
	if err != nil {
		return nil, err
	}
	var pairs []string
	if positional, rest, found := cut(source, anyOf(":")); found && style.fields != "t" {
		if !style.pairs {
			return nil, fmt.Errorf("key=value is not supported after %s:%s", itemType, style.name)
		}
		if pairs, err = parsePairs(rest); err != nil {
			return nil, err
		}
		source = positional
	}
	wanted := split(source, anyOf(","))[1:]
	for i := range wanted {
		if wanted[i] == "" {
			continue
		}
		if i >= len(style.fields) {
			return nil, fmt.Errorf("%s:%s takes at most %d fields", itemType, style.name, len(style.fields))
		}
		if wanted[i], err = canonical(style.fields[i], wanted[i]); err != nil {
			return nil, err
		}
	}
	return func(value string) bool {
		if len(pairs) > 0 {
			held := split(value[strings.IndexByte(value, ':')+1:], anyOf(","))
			if slices.ContainsFunc(pairs, func(pair string) bool { return !slices.Contains(held, pair) }) {
				return false
			}
		}
		fields, ok := fieldsAs(itemType, style, value)
		// Fields that the item lacks, such as the value of the surface, say nothing.
		for i := range min(len(wanted), len(fields)) {
			ok = ok && (wanted[i] == "" || fields[i] == "" || wanted[i] == fields[i])
		}
		return ok
	}, nil
}

// fieldsAs returns an item's fields in a style, "" for one that has no meaning.
func fieldsAs(itemType string, style style, value string) ([]string, bool) {
	if style.fields != "t" {
		value, _, _ = strings.Cut(value, ":")
	}
	fields := strings.Split(value, ",")
	name, fields := fields[0], fields[1:]
	if itemType != meta.Timerange {
		return fields, name == style.name
	}
	if style.name == "Timedef" && name != style.name {
		return asTimedef(name, fields), true
	}
	if name == "GRIB1" && len(fields) == 3 {
		switch fields[0] {
		case "0", "10":
			fields[2] = ""
		case "1":
			fields[1], fields[2] = "", ""
		case "118", "123", "124":
			fields[1] = ""
		}
	}
	return fields, name == style.name
}

// asTimedef restates a time range as a step, a statistic and a length.
func asTimedef(name string, fields []string) []string {
	if name == "BUFR" && len(fields) == 1 {
		return []string{fields[0], meta.Missing, meta.Missing}
	}
	if name == "GRIB1" && len(fields) == 3 {
		p1, _ := parseDuration(fields[1]) // an unknown unit leaves the length at zero
		p2, _ := parseDuration(fields[2])
		length := meta.Duration{Seconds: p2.Seconds - p1.Seconds, Months: p2.Months - p1.Months}.String()
		switch indicator := fields[0]; indicator {
		case "0", "1", "10":
			return []string{fields[1], "254", "0h"}
		case "2", "3", "4", "5":
			return []string{fields[2], map[string]string{"2": "205", "3": "0", "4": "1", "5": "4"}[indicator], length}
		case "13":
			return []string{"0h", "254", "0h"}
		}
	}
	return []string{meta.Missing, meta.Missing, meta.Missing}
}

func canonical(kind byte, field string) (string, error) {
	switch {
	case kind == 't':
		clock, _, err := parseClock(field)
		return fmt.Sprintf("%02d:%02d", clock/meta.Second/3600, clock/meta.Second/60%60), err
	case field == meta.Missing:
		return field, nil
	case kind == 'd':
		duration, err := parseDuration(field)
		return duration.String(), err
	}
	number, err := strconv.ParseInt(field, 10, 64)
	if err != nil {
		return "", fmt.Errorf("%.40q is not a whole number", field)
	}
	return strconv.FormatInt(number, 10), nil
}

var durationUnits = map[string]int{"s": 13, "m": 0, "h": 1, "d": 2, "mo": 3, "y": 4}

func parseDuration(field string) (meta.Duration, error) {
	digits := strings.TrimRight(field, "smhdoySMHDOY")
	count, err := strconv.ParseInt(trim(digits), 10, 40)
	unit, known := durationUnits[strings.ToLower(field[len(digits):])]
	if err != nil || !known && count != 0 {
		return meta.Duration{}, fmt.Errorf("%.40q is not a duration; write a number and one of s, m, h, d, mo, y", field)
	}
	duration, _ := meta.DurationOf(count, unit)
	return duration, nil
}

// parsePairs returns key=value pairs as a [meta.Bag] holds them.
func parsePairs(source string) ([]string, error) {
	var bag meta.Bag
	for _, pair := range split(source, anyOf(",")) {
		if pair == "" {
			continue
		}
		key, written, found := cut(pair, anyOf("="))
		if !found || key == "" {
			return nil, fmt.Errorf("%.40q is not key=value", pair)
		}
		value, err := unquote(written)
		if err != nil {
			return nil, err
		}
		if number, err := strconv.ParseInt(written, 10, 64); err == nil {
			bag.Int(key, number)
		} else {
			bag.Text(key, value)
		}
	}
	return bag, nil
}

// parseField reads a test of a plain value: text, in which * stands for
// anything unless quoted, or a comparison with a number.
func parseField(source string) (matcher, error) {
	if source[0] == '<' || source[0] == '>' {
		return parseComparison(source)
	}
	wanted, err := unquote(source)
	if err != nil {
		return nil, err
	}
	if wanted == source && strings.Contains(source, "*") {
		pattern, err := regexp.Compile("(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(source), `\*`, ".*") + "$")
		if err != nil {
			return nil, err
		}
		return pattern.MatchString, nil
	}
	wanted = meta.Shorten(wanted)
	number := wanted
	if wanted == source {
		number = meta.Number(source)
	}
	return func(value string) bool { return value == wanted || value == number }, nil
}

func parseComparison(source string) (matcher, error) {
	number := strings.TrimPrefix(source[1:], "=")
	limit, err := strconv.ParseFloat(trim(number), 64)
	if err != nil {
		return nil, fmt.Errorf("%c compares numbers only; put text in double quotes", source[0])
	}
	orEqual := number != source[1:]
	return func(value string) bool {
		held, err := strconv.ParseFloat(value, 64)
		return err == nil && (orEqual && held == limit || source[0] == '<' && held < limit || source[0] == '>' && held > limit)
	}, nil
}
