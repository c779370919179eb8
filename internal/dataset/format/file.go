package format

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

// FileName is the item that holds the name of a datum that is a whole file.
const FileName = "name"

var _ = register(Format{
	Name:      "file",
	Unique:    []string{meta.Reftime, FileName, meta.Content},
	Fields:    true,
	WholeFile: true,
	Scan:      scanFile,
})

func scanFile(input Input, options Options, yield func(*Message) error) error {
	m := Message{Size: input.Size, Time: input.ModTime.UTC().Truncate(time.Microsecond), Items: meta.Set{{Type: FileName, Value: input.Name}}}
	if options.TimePattern != nil {
		if named, found, err := options.TimePattern.find(input.Name); found {
			m.Time, m.Err = named, err
		}
	}
	if year := m.Time.Year(); m.Err == nil && (year < 1 || year > 9999) {
		m.Err = fmt.Errorf("impossible modification time in the year %d", year)
	}
	if input.Size <= windowSize {
		m.Data = make([]byte, input.Size)
		if _, err := io.ReadFull(io.NewSectionReader(input, 0, input.Size), m.Data); err != nil {
			return err
		}
	}
	return yield(&m)
}

// TimePattern finds a time in a file's name.
type TimePattern struct {
	form  *regexp.Regexp
	codes []byte // what each group holds
}

// ParseTimePattern reads a pattern such as "radar_%Y%m%d_%H%M", in which * stands
// for any text. It may match any part of a name.
func ParseTimePattern(pattern string) (*TimePattern, error) {
	parsed, form := &TimePattern{}, "(?is)"
	digits := map[byte]string{'Y': "4", 'm': "2", 'd': "2", 'j': "3", 'H': "2", 'M': "2", 'S': "2"}
	for pattern != "" {
		literal, rest, found := strings.Cut(pattern, "%")
		form += strings.ReplaceAll(regexp.QuoteMeta(literal), `\*`, ".*?")
		switch {
		case !found:
		case strings.HasPrefix(rest, "%"):
			form += "%"
		case rest == "" || digits[rest[0]] == "":
			return nil, fmt.Errorf("%%%.1s is unknown; choose from %%Y %%m %%d %%j %%H %%M %%S", rest)
		case strings.IndexByte(string(parsed.codes), rest[0]) >= 0:
			return nil, fmt.Errorf("%%%.1s comes twice; %%m is the month and %%M the minute", rest)
		default:
			form += `(\d{` + digits[rest[0]] + `})`
			parsed.codes = append(parsed.codes, rest[0])
		}
		pattern = rest[min(1, len(rest)):]
	}
	if !strings.Contains(string(parsed.codes), "Y") {
		return nil, errors.New("it needs %Y for the year, as in radar_%Y%m%d_%H%M")
	}
	var err error
	parsed.form, err = regexp.Compile(form)
	return parsed, err
}

func (p *TimePattern) find(name string) (_ time.Time, found bool, err error) {
	groups := p.form.FindStringSubmatch(name)
	if groups == nil {
		return time.Time{}, false, nil
	}
	value := map[byte]int{'m': 1, 'd': 1, 'j': 1}
	for i, code := range p.codes {
		value[code], _ = strconv.Atoi(groups[i+1])
	}
	t, err := meta.Date(value['Y'], value['m'], value['d'], value['H'], value['M'], value['S'])
	if t = t.AddDate(0, 0, value['j']-1); err == nil && t.Year() != value['Y'] {
		err = fmt.Errorf("impossible date: day %d of %d", value['j'], value['Y'])
	}
	return t, true, err
}
