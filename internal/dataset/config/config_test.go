package config

import (
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const plain = "# a comment\ntype = iseg\nformat = grib\nstep = weekly\nunique = reftime, origin\nreplace = yes\narchive age = 30\n"

func parse(contents string) (_ Config, warnings []string, err error) {
	c, err := Parse("config", []byte(contents), false, func(err error) { warnings = append(warnings, err.Error()) })
	return c, warnings, err
}

func TestHoweverItWasSaved(t *testing.T) {
	want, _, err := parse(plain)
	if err != nil || want.Step != "weekly" || want.Replace != Always || want.ArchiveAge != 30 || want.DeleteAge != NoAge || len(want.Unique) != 2 {
		t.Fatalf("%+v, %v", want, err)
	}
	wide := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(plain)
		return text
	}
	for name, contents := range map[string]string{
		"byte-order mark": "\uFEFF" + plain, "UTF-16LE": wide(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": wide(unicode.BigEndian, unicode.UseBOM),
		"UTF-16 with no mark": wide(unicode.LittleEndian, unicode.IgnoreBOM), "Latin-1": "; caf\xe9\n" + plain, "upper case": strings.ToUpper(plain),
		"CRLF": strings.ReplaceAll(plain, "\n", "\r\n"), "CR": strings.ReplaceAll(plain, "\n", "\r"), "no last newline": strings.TrimSpace(plain),
		"spaces": strings.NewReplacer("\n", " \t\n\n  ", " ", "  ").Replace(plain), "quotes": strings.Replace(plain, "weekly", `"weekly"`, 1),
	} {
		if got, warnings, err := parse(contents); err != nil || warnings != nil || !reflect.DeepEqual(got, want) || TypeOf([]byte(contents)) != Iseg {
			t.Errorf("%s: %+v, %q, %v", name, got, warnings, err)
		}
	}
}

func TestBadValuesGiveTheirLineAndTheChoices(t *testing.T) {
	for line, want := range map[string]string{
		"step = hourly": "daily, weekly, biweekly, monthly, yearly, single", "format = netcdf": "bufr, file, grib, jsonl, vm2", "type = ondisk2": "iseg, simple",
		"replace = maybe": "no, yes, usn", "unique = reftime origin": "reftime, origin, product", "delete age = -1": "whole number of days",
		"segments = tar": "concat, dir", "[forecasts]": "no [sections]", "step daily": "key = value", "filter = level:g00": "not supported", "time pattern = %d": "%Y",
	} {
		if _, _, err := parse(plain + line); err == nil || !strings.Contains(err.Error(), "config, line 8") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want its line and %q", line, err, want)
		}
	}
}

func TestUnknownKeysWarn(t *testing.T) {
	if _, warnings, err := parse(plain + "delete ago = 3\nsmallfiles = yes\n"); err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], `line 8: unknown key "delete ago"`) {
		t.Errorf("%q, %v", warnings, err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(plain)
	f.Add("type=simple\nformat=file\nstep=single\ntime pattern=a*%Y%j\nfilter=name:a*")
	f.Fuzz(func(t *testing.T, contents string) {
		if c, _, err := parse(contents); err == nil && (c.Format.Scan == nil || TypeOf([]byte(contents)) != c.Type) {
			t.Errorf("accepted as %+v", c)
		}
	})
}
