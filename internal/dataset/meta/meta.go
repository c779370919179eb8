// Package meta is what a dataset knows about a datum: a reference time, and
// items such as its origin and level.
//
// An item's value is canonical text in the syntax of queries, so equal things
// have equal text, and "type:value" is a query that finds the datum.
package meta

import (
	"crypto/sha256"
	"encoding/hex"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// The types of item that weather data have.
const (
	Origin    = "origin"
	Product   = "product"
	Level     = "level"
	Timerange = "timerange"
	Area      = "area"
	Proddef   = "proddef"
	Run       = "run"
)

// Types lists them in their usual order.
var Types = []string{Origin, Product, Level, Timerange, Area, Proddef, Run}

// Names that are no items, but may stand in a list of them.
const (
	Reftime = "reftime"
	Content = "@content"
)

// Missing is the text of a field that the datum leaves unset.
const Missing = "-"

// Item is one fact about a datum.
type Item struct{ Type, Value string }

// Set is a datum's items. Sets are shared, and never changed once made.
type Set []Item

// Get returns the value of a type, or "".
func (s Set) Get(itemType string) string {
	for _, item := range s {
		if item.Type == itemType {
			return item.Value
		}
	}
	return ""
}

// Styled is the text of a positional item, such as "GRIB1,98,0,141".
func Styled(style string, fields ...int64) string {
	text := append(make([]byte, 0, 48), style...)
	for _, field := range fields {
		text = strconv.AppendInt(append(text, ','), field, 10)
	}
	return string(text)
}

// Minute is the text of the run that starts at a time of day.
func Minute(hour, minute int) string {
	return "MINUTE," + string([]byte{'0' + byte(hour/10), '0' + byte(hour%10), ':', '0' + byte(minute/10), '0' + byte(minute%10)})
}

// Bag collects the key=value pairs of an area or a proddef.
type Bag []string

// Int adds a number.
func (b *Bag) Int(key string, value int64) { *b = append(*b, key+"="+strconv.FormatInt(value, 10)) }

// Text adds a string.
func (b *Bag) Text(key, value string) { *b = append(*b, key+"="+Quote(value)) }

// After returns the item's text: the style, then the pairs in order.
func (b Bag) After(style string) string {
	if len(b) == 0 {
		return style
	}
	slices.Sort(b)
	return style + ":" + strings.Join(b, ",")
}

// Quote puts quotes around a value that a query could not hold bare.
func Quote(value string) string {
	special := func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`",;:=\*<>`, r) }
	if value == "" || strings.ContainsFunc(value, special) {
		return strconv.Quote(value)
	}
	return value
}

// Shorten keeps a long value out of the index, yet apart from every other.
func Shorten(value string) string {
	const longest = 256
	if len(value) <= longest {
		return value
	}
	digest := sha256.Sum256([]byte(value))
	return strings.ToValidUTF8(value[:longest], "") + "..." + hex.EncodeToString(digest[:16])
}

var jsonNumber = regexp.MustCompile(`^-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d\d?)?$`)

// Number gives 12, 12.0 and 1.2e1 one text. What is no number, or too precise to
// convert safely, stays as it is.
func Number(text string) string {
	const exactDigits = 15
	digits, _, _ := strings.Cut(strings.ToLower(text), "e")
	if !strings.ContainsAny(text, ".eE") || len(strings.Trim(digits, "-0.")) > exactDigits || !jsonNumber.MatchString(text) {
		return text
	}
	value, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return text
	}
	return strconv.FormatFloat(value, 'f', -1, 64)
}
