// Package config reads and writes a dataset's "config" file.
package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/period"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/text"
)

// FileName is the name of the file, and MaxSize the most that it may hold.
const (
	FileName = "config"
	MaxSize  = 1 << 20
)

// The types of dataset.
const (
	Iseg   = "iseg"
	Simple = "simple"
)

// Replace says what becomes of a duplicate.
type Replace int

// The values of "replace".
const (
	Never Replace = iota
	Always
	// IfNotOlder compares BUFR's update sequence numbers.
	IfNotOlder
)

// NoAge turns an age off.
const NoAge = -1

// Config is a dataset's settings.
type Config struct {
	Type string
	// Format has no Scan if only arkimet knows it, and no Name if formats are mixed.
	Format                *format.Format
	Scan                  format.Options
	Step                  period.Step
	Unique, Index         []string
	Replace               Replace
	ArchiveAge, DeleteAge int // in days
	DirSegments           bool
	SQLiteManifest        bool
	Filter                string
}

// keys are in the order that they are written and checked.
var keys = []string{"type", "format", "step", "segments", "manifest", "unique", "index", "replace",
	"archive age", "delete age", "filter", "time field", "time unit", "time pattern"}

// ignoredKeys tune arkimet, and mean nothing here.
var ignoredKeys = []string{"name", "path", "smallfiles", "eatmydata", "locking", "gz group size", "use"}

var typeAliases = map[string]string{"error": Simple, "duplicates": Simple}

type setting struct{ value, where string }

func canonicalKey(key string) string {
	words := strings.FieldsFunc(strings.ToLower(key), func(r rune) bool { return r == '_' || r == '-' || text.IsSpace(r) })
	if key = strings.Join(words, " "); key == "index type" {
		return "manifest"
	}
	return key
}

// Parse reads the contents of the file at path. If arkimet wrote the dataset,
// only the keys that reading needs are checked.
func Parse(path string, contents []byte, arkimet bool, warn func(error)) (Config, error) {
	settings := map[string]setting{}
	err := text.Lines(bytes.NewReader(contents), int64(len(contents)), func(line text.Line) error {
		where := fmt.Sprintf("%s, line %d", path, line.Number)
		name, value, found := bytes.Cut(line.Text, []byte("="))
		key := canonicalKey(string(name))
		switch {
		case line.Text[0] == '#' || line.Text[0] == ';':
		case line.Text[0] == '[':
			return fmt.Errorf("%s: a dataset's config has no [sections]; remove the line", where)
		case !found:
			return fmt.Errorf("%s: %.60q is neither key = value nor a comment, which starts with #", where, line.Text)
		case slices.Contains(keys, key):
			if earlier, ok := settings[key]; ok {
				warn(fmt.Errorf("%s: %q overrides %s", where, key, earlier.where))
			}
			settings[key] = setting{unquote(string(text.Trim(value))), where}
		case !arkimet && !slices.Contains(ignoredKeys, key):
			warn(fmt.Errorf("%s: unknown key %.60q is ignored; the keys are %s", where, key, strings.Join(keys, ", ")))
		}
		return nil
	})
	if err != nil {
		return Config{}, err
	}
	return build(path+": ", settings, arkimet)
}

// TypeOf returns the type that a config gives, however bad the rest is, or "" for
// a file that is no dataset's. One with a step but no known type counts as iseg.
func TypeOf(contents []byte) (name string) {
	_ = text.Lines(bytes.NewReader(contents), int64(len(contents)), func(line text.Line) error { // memory does not fail
		key, written, _ := bytes.Cut(line.Text, []byte("="))
		value := strings.ToLower(unquote(string(text.Trim(written))))
		switch value = cmp.Or(typeAliases[value], value); canonicalKey(string(key)) {
		case "type":
			if value == Iseg || value == Simple {
				name = value
			}
		case "step":
			name = cmp.Or(name, Iseg)
		}
		return nil
	})
	return name
}

func unquote(value string) string {
	if len(value) >= 2 && value[0] == '"' && strings.IndexByte(value[1:], '"') == len(value)-2 {
		return value[1 : len(value)-1]
	}
	return value
}

// Compose checks the settings of a new dataset, and returns its file. An iseg
// dataset gets its format's "unique" unless the key is given, even if empty.
func Compose(given map[string]string) ([]byte, error) {
	settings := map[string]setting{}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		key, value := canonicalKey(name), strings.TrimSpace(given[name])
		if !slices.Contains(keys, key) {
			return nil, fmt.Errorf("unknown setting %q; the settings are %s", name, strings.Join(keys, ", "))
		}
		if strings.ContainsAny(value, "\r\n") {
			return nil, fmt.Errorf("%s must be on one line", key)
		}
		settings[key] = setting{value: value}
	}
	config, err := build("", settings, false)
	if err != nil {
		return nil, err
	}
	unique, hasUnique := settings["unique"]
	if config.Type == Simple && (unique.value != "" || config.Replace != Never) {
		return nil, errors.New("a simple dataset does not detect duplicates, so unique and replace need type iseg")
	}
	if config.Type == Iseg && !hasUnique {
		settings["unique"] = setting{value: strings.Join(config.Format.Unique, ", ")}
	}
	if config.Format.Name == "jsonl" {
		settings["time field"] = setting{value: config.Scan.TimeField}
	}
	var file bytes.Buffer
	for _, key := range keys {
		if value := settings[key].value; value != "" {
			fmt.Fprintf(&file, "%s = %s\n", key, value)
		}
	}
	return file.Bytes(), nil
}

// builder keeps the first error, so that settings can be read one after another.
type builder struct {
	prefix   string
	settings map[string]setting
	err      error
}

func (b *builder) fail(key, problem string) {
	switch found := b.settings[key]; {
	case b.err != nil:
	case found.value == "":
		b.err = fmt.Errorf("%s%s is not set: %s", b.prefix, key, problem)
	case found.where == "":
		b.err = fmt.Errorf("bad %s %.60q: %s", key, found.value, problem)
	default:
		b.err = fmt.Errorf("%s: bad %s %.60q: %s", found.where, key, found.value, problem)
	}
}

// choice returns one of choices, after replacing an alias. A key with no
// fallback is required.
func (b *builder) choice(key, fallback string, aliases map[string]string, choices ...string) string {
	value := cmp.Or(strings.ToLower(b.settings[key].value), fallback)
	if value = cmp.Or(aliases[value], value); !slices.Contains(choices, value) {
		b.fail(key, "choose one of "+strings.Join(choices, ", "))
	}
	return value
}

func (b *builder) age(key string) int {
	value := b.settings[key].value
	if value == "" {
		return NoAge
	}
	days, err := strconv.ParseUint(value, 10, 22)
	if err != nil {
		b.fail(key, "give a whole number of days, such as 30")
	}
	return int(days)
}

func (b *builder) list(key string, of *format.Format) (names []string) {
	choices := slices.Concat([]string{meta.Reftime}, meta.Types, []string{meta.Content})
	if of.WholeFile {
		choices = []string{meta.Reftime, format.FileName, meta.Content}
	}
	for name := range strings.SplitSeq(strings.ToLower(b.settings[key].value), ",") {
		if name = strings.TrimFunc(name, text.IsSpace); name == "" {
			continue
		}
		if (!of.Fields || of.WholeFile) && !slices.Contains(choices, name) {
			b.fail(key, fmt.Sprintf("%.40q is unknown; choose from %s, with commas between", name, strings.Join(choices, ", ")))
		}
		names = append(names, name)
	}
	slices.Sort(names)
	const most = 64
	if names = slices.Compact(names); len(names) > most {
		b.fail(key, fmt.Sprintf("list at most %d names", most))
	}
	return names
}

func build(prefix string, settings map[string]setting, arkimet bool) (Config, error) {
	b := &builder{prefix: prefix, settings: settings}
	var steps []string
	for _, step := range period.Steps {
		steps = append(steps, string(step))
	}
	formatAliases := map[string]string{"grib1": "grib", "grib2": "grib"}
	c := Config{Type: b.choice("type", "", typeAliases, Iseg, Simple)}
	if arkimet {
		name := strings.ToLower(settings["format"].value)
		name = cmp.Or(formatAliases[name], map[string]string{"netcdf": "nc", "jpeg": "jpg"}[name], name)
		c.Format = cmp.Or(format.Named(name), &format.Format{Name: name})
	} else {
		c.Format = format.Named(b.choice("format", "", formatAliases, format.Names()...))
	}
	c.Step = period.Step(b.choice("step", "", nil, steps...))
	c.ArchiveAge, c.DeleteAge = b.age("archive age"), b.age("delete age")
	if !arkimet && b.err == nil {
		b.readWriting(&c)
	}
	return c, b.err
}

// readWriting reads the settings that only a dataset of ours needs.
func (b *builder) readWriting(c *Config) {
	if c.Format.WholeFile {
		c.DirSegments = b.choice("segments", "dir", nil, "dir") == "dir"
	} else {
		c.DirSegments = b.choice("segments", "concat", nil, "concat", "dir") == "dir"
	}
	c.SQLiteManifest = b.choice("manifest", "text", map[string]string{"plain": "text"}, "text", "sqlite") == "sqlite"
	c.Index = slices.DeleteFunc(b.list("index", c.Format), func(name string) bool { return name == meta.Reftime || name == meta.Content })
	if c.Unique = b.list("unique", c.Format); c.Type == Simple {
		c.Unique, c.Index = nil, nil
	}
	if len(c.Unique) > 0 && c.Format.ContentIdentifies && !slices.Contains(c.Unique, meta.Content) {
		c.Unique = slices.Insert(c.Unique, 0, meta.Content)
	}
	replace := b.choice("replace", "no", map[string]string{"never": "no", "false": "no", "true": "yes", "always": "yes"}, "no", "yes", "usn")
	c.Replace = map[string]Replace{"yes": Always, "usn": IfNotOlder}[replace]

	c.Filter = b.settings["filter"].value
	if _, err := query.Parse(c.Filter, c.Format.Fields, time.Now()); err != nil {
		b.fail("filter", err.Error())
	}
	c.Scan.TimeField = cmp.Or(b.settings["time field"].value, "time")
	c.Scan.TimeUnit, _ = time.ParseDuration("1" + b.choice("time unit", "s", nil, "s", "ms", "us", "ns"))
	if pattern := b.settings["time pattern"].value; pattern != "" {
		var err error
		if c.Scan.TimePattern, err = format.ParseTimePattern(pattern); err != nil {
			b.fail("time pattern", err.Error())
		}
	}
}

// Threshold is the time before which data have passed an age. For [NoAge] nothing has.
func Threshold(age int, now time.Time) meta.Time {
	if age == NoAge {
		return meta.Always.Start
	}
	return meta.TimeOf(now.UTC().Truncate(24*time.Hour)) - meta.Time(age)*meta.Day
}
