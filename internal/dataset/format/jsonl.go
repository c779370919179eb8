package format

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

var _ = register(Format{
	Name:   "jsonl",
	Unique: []string{meta.Reftime, meta.Content},
	Fields: true,
	Text:   true,
	Scan: func(input Input, options Options, yield func(*Message) error) error {
		return scanLines("JSON Lines", input, func(m *Message) error { return parseJSONLine(m, options) }, yield)
	},
})

func parseJSONLine(m *Message, options Options) error {
	if !utf8.Valid(m.Data) {
		return errors.New("the line is not UTF-8; convert the file, for example with: iconv -f latin1 -t utf-8")
	}
	if m.Data[0] != '{' {
		return fmt.Errorf("%.40q is not a JSON object; each line must hold one", m.Data)
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(m.Data, &fields); err != nil {
		return fmt.Errorf("not one whole JSON object: %w", err)
	}
	names := slices.Sorted(maps.Keys(fields))
	timeAt := slices.Index(names, options.TimeField)
	if timeAt < 0 {
		timeAt = slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, options.TimeField) })
	}
	if timeAt < 0 {
		return fmt.Errorf(`no field %q; "time field" in the dataset's config names the one that holds the time`, options.TimeField)
	}
	var err error
	if m.Time, err = parseJSONTime(jsonText(fields[names[timeAt]]), options.TimeUnit); err != nil {
		return fmt.Errorf("field %q: %w", names[timeAt], err)
	}
	for _, name := range slices.Delete(names, timeAt, timeAt+1) {
		m.Items = append(m.Items, meta.Item{Type: meta.Shorten(name), Value: meta.Shorten(jsonText(fields[name]))})
	}
	return nil
}

// jsonText gives a string's contents, and anything else as compact JSON. The
// value is known to be valid.
func jsonText(value json.RawMessage) string {
	switch {
	case value[0] == '"' && bytes.IndexByte(value, '\\') < 0:
		return string(value[1 : len(value)-1])
	case value[0] == '"':
		var text string
		_ = json.Unmarshal(value, &text)
		return text
	case value[0] == '{' || value[0] == '[':
		var compact bytes.Buffer
		_ = json.Compact(&compact, value)
		return compact.String()
	}
	return meta.Number(string(value))
}

var (
	calendarTime = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d(?:[.,]\d+)?)? ?(?:Z|UTC|([+-]\d\d):?(\d\d)?)?)?$`)
	countedTime  = regexp.MustCompile(`^-?\d{1,20}(\.\d{1,20})?([eE]\+?\d\d?)?$`)
)

func parseJSONTime(text string, unit time.Duration) (time.Time, error) {
	text = strings.TrimSpace(text)
	if countedTime.MatchString(text) {
		return parseCountedTime(text, unit)
	}
	parts := calendarTime.FindStringSubmatch(strings.ToUpper(text))
	if parts == nil {
		return time.Time{}, fmt.Errorf("%.40q is not a time such as 2026-03-04T15:30:00Z, or a count of seconds since 1970", text)
	}
	for i, unset := range []string{"00:00", ":00", "+00", "00"} {
		if parts[2+i] == "" {
			parts[2+i] = unset
		}
	}
	parsed, err := time.Parse("2006-01-0215:04:05-0700", strings.Join(parts[1:], ""))
	if parsed = parsed.UTC(); err != nil || parsed.Year() < 1 || parsed.Year() > 9999 {
		return time.Time{}, fmt.Errorf("impossible date %.40s", text)
	}
	return parsed, nil
}

func parseCountedTime(text string, unit time.Duration) (time.Time, error) {
	const year3000, year1 = 32503680000, -62135596800
	if _, err := time.Parse("20060102", text); err == nil && (text[:2] == "19" || text[:2] == "20") {
		return time.Time{}, fmt.Errorf("%s could be a date or a count of seconds; write it like 2026-03-04", text)
	}
	count, _ := new(big.Rat).SetString(text)
	count.Mul(count, big.NewRat(int64(unit), 1))
	seconds, nanos := new(big.Int).DivMod(new(big.Int).Quo(count.Num(), count.Denom()), big.NewInt(1e9), new(big.Int))
	if !seconds.IsInt64() || seconds.Int64() >= year3000 || seconds.Int64() < year1 {
		return time.Time{}, fmt.Errorf(`%s is out of range; if it counts milliseconds, set "time unit = ms" in the dataset's config`, text)
	}
	return time.Unix(seconds.Int64(), nanos.Int64()).UTC(), nil
}
