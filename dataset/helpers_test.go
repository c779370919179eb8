package dataset_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/dataset/specimen"
	"github.com/seqfs/seqfs/maint"
)

var today = time.Date(2024, 3, 10, 15, 0, 0, 0, time.UTC)

// layout is a type of dataset with a kind of segment.
type layout struct{ kind, segments string }

var layouts = []layout{{"iseg", "concat"}, {"iseg", "dir"}, {"simple", "concat"}, {"simple", "dir"}}

func (l layout) String() string { return l.kind + "-" + l.segments }

func (l layout) settings(more ...string) map[string]string {
	settings := map[string]string{"type": l.kind, "segments": l.segments, "format": "grib", "step": "daily"}
	for pair := range slices.Chunk(more, 2) {
		settings[pair[0]] = pair[1]
	}
	return settings
}

func eachLayout(t *testing.T, test func(*testing.T, layout)) {
	for _, l := range layouts {
		t.Run(l.String(), func(t *testing.T) {
			t.Parallel()
			test(t, l)
		})
	}
}

// field is a message of March 2024. Messages with other seeds are its duplicates.
func field(day, hour, level int, seed ...uint64) []byte {
	at := time.Date(2024, 3, day, hour, 0, 0, 0, time.UTC)
	return specimen.Field{Time: at, Parameter: 130, Level: level, Values: 20, Seed: append(seed, 0)[0]}.GRIB1()
}

var fieldSize = int64(len(field(1, 0, 1)))

func join(messages ...[]byte) []byte { return slices.Concat(messages...) }

// fixture is a dataset that must pass an accurate check when its test ends, unless it is spoiled.
type fixture struct {
	*dataset.Dataset
	layout
	t       *testing.T
	dir     string
	spoiled bool

	mutex    sync.Mutex
	warnings []string
}

func create(t *testing.T, l layout, settings ...string) *fixture {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "dataset")
	check(t, dataset.Create(dir, l.settings(settings...)))
	f := open(t, dir)
	f.layout = l
	t.Cleanup(func() {
		if report, err := f.Check(context.Background(), maint.Options{Accurate: true}); !f.spoiled && (err != nil || report.Damaged()) {
			t.Errorf("the last check: %v %+v", err, report.Findings)
		}
	})
	return f
}

func open(t *testing.T, dir string) *fixture {
	t.Helper()
	f := &fixture{t: t, dir: dir}
	f.reopen()
	return f
}

func (f *fixture) reopen() {
	f.t.Helper()
	var err error
	f.Dataset, err = dataset.Open(f.dir, dataset.Options{Now: func() time.Time { return today }, Warn: func(err error) {
		f.mutex.Lock()
		defer f.mutex.Unlock()
		f.warnings = append(f.warnings, err.Error())
	}})
	check(f.t, err)
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func same(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("%s: got %d bytes %.60q, want %d bytes %.60q", what, len(got), got, len(want), want)
	}
}

func (f *fixture) path(name string) string { return filepath.Join(f.dir, name) }

// configure sets keys as an editor would.
func (f *fixture) configure(pairs ...string) {
	lines := strings.Split(string(must(os.ReadFile(f.path("config")))), "\n")
	for pair := range slices.Chunk(pairs, 2) {
		lines = append(slices.DeleteFunc(lines, func(line string) bool { return strings.HasPrefix(line, pair[0]+" =") }), pair[0]+" = "+pair[1])
	}
	check(f.t, os.WriteFile(f.path("config"), []byte(strings.Join(lines, "\n")), 0o644))
	f.reopen()
}

type counts struct{ imported, replaced, duplicates, rejected int64 }

func countsOf(r dataset.ImportReport) counts {
	return counts{r.Imported, r.Replaced, r.Duplicates, r.Rejected}
}

func (f *fixture) add(messages ...[]byte) counts {
	f.t.Helper()
	report, err := f.Import(f.t.Context(), []string{"-"}, dataset.ImportOptions{Stdin: bytes.NewReader(join(messages...))})
	check(f.t, err)
	return countsOf(report)
}

func (f *fixture) delete(query string) int64 {
	f.t.Helper()
	report, err := f.Delete(f.t.Context(), query, dataset.DeleteOptions{})
	check(f.t, err)
	return report.Deleted
}

func (f *fixture) data(query string) []byte {
	f.t.Helper()
	var data bytes.Buffer
	check(f.t, f.WriteData(f.t.Context(), query, &data))
	return data.Bytes()
}

func (f *fixture) found(query string) (data []dataset.Datum) {
	f.t.Helper()
	check(f.t, f.Query(f.t.Context(), query, func(d dataset.Datum) error { data = append(data, d); return nil }))
	return data
}

func (f *fixture) warned(parts ...string) {
	f.t.Helper()
	if !slices.ContainsFunc(f.warnings, func(warning string) bool {
		return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(warning, part) })
	}) {
		f.t.Errorf("no warning has %q: %q", parts, f.warnings)
	}
}

func describe(report maint.Report) string {
	var lines []string
	for _, finding := range report.Findings {
		lines = append(lines, finding.Path+": "+strings.Join(finding.States, ", "))
	}
	return strings.Join(lines, "; ")
}

func (f *fixture) states(accurate bool) string {
	return describe(must(f.Check(f.t.Context(), maint.Options{Accurate: accurate})))
}

func (f *fixture) fix(accurate bool) maint.Report {
	return must(f.Repair(f.t.Context(), maint.Options{Accurate: accurate}))
}

func (f *fixture) repack() maint.Report { return must(f.Compact(f.t.Context(), maint.Options{})) }

// onDisk returns a segment's bytes without the help of its sidecar.
func (f *fixture) onDisk(name string) (data []byte) {
	members, err := os.ReadDir(f.path(name))
	if err != nil {
		return must(os.ReadFile(f.path(name)))
	}
	for i, member := range members {
		equal(f.t, "a file's name", member.Name(), fmt.Sprintf("%06d.grib", i))
		data = append(data, must(os.ReadFile(filepath.Join(f.path(name), member.Name())))...)
	}
	return data
}

// inventory describes each file under a directory so that any change shows.
func inventory(dir string) map[string]string {
	files := map[string]string{}
	must(0, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path[len(dir)+1:]] = fmt.Sprint(sha256.Sum256(must(os.ReadFile(path))), must(entry.Info()).ModTime())
		}
		return err
	}))
	return files
}

func (f *fixture) unchangedBy(what string, work func()) {
	f.t.Helper()
	before := inventory(f.dir)
	if work(); !maps.Equal(before, inventory(f.dir)) {
		f.t.Errorf("%s changed the dataset's files", what)
	}
}

func (f *fixture) files() string {
	names := slices.Sorted(maps.Keys(inventory(f.dir)))
	return strings.Join(slices.DeleteFunc(names, func(name string) bool { return name == "config" || name == "seqfs.dataset" }), " ")
}
