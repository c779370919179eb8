package dataset_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/dataset/specimen"
	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/tree"
)

func TestEachStepNamesItsSegments(t *testing.T) {
	for step, want := range map[string]string{
		"daily": "2024/03-07 2024/03-08 2024/03-15 2024/03-16 2024/03-31", "weekly": "2024/03-1 2024/03-2 2024/03-3 2024/03-5",
		"biweekly": "2024/03-1 2024/03-2", "monthly": "2024/03", "yearly": "20/2024", "single": "all",
	} {
		t.Run(step, func(t *testing.T) {
			eachLayout(t, func(t *testing.T, l layout) {
				f := create(t, l, "step", step)
				f.add(field(31, 23, 1), field(7, 23, 1), field(8, 0, 1), field(15, 23, 1), field(16, 0, 1))
				var stems []string
				for _, p := range must(f.Periods(t.Context())) {
					stems = append(stems, strings.TrimSuffix(p.Name, ".grib"))
				}
				equal(t, "segments", strings.Join(stems, " "), want)
				same(t, "two days", f.data("reftime:>=2024-03-15,<=2024-03-16"), join(field(15, 23, 1), field(16, 0, 1)))
				same(t, "an open range", f.data("reftime:>2024-03-16"), field(31, 23, 1))
			})
		})
	}
}

func TestDuplicates(t *testing.T) {
	newer := field(5, 0, 1, 7)
	for _, tc := range []struct {
		name     string
		layout   layout
		settings []string
		want     counts
		left     []byte
	}{
		{"are left out", layouts[0], nil, counts{1, 0, 3, 0}, join(one, two)},
		{"are left out of a directory", layouts[1], nil, counts{1, 0, 3, 0}, join(one, two)},
		{"replace", layouts[0], []string{"replace", "yes"}, counts{1, 3, 0, 0}, join(newer, two)},
		{"have no sequence number in GRIB", layouts[0], []string{"replace", "USN"}, counts{1, 0, 3, 0}, join(one, two)},
		{"need a unique", layouts[0], []string{"unique", ""}, counts{4, 0, 0, 0}, join(one, one, newer, two, two)},
		{"are not detected in simple", layouts[2], nil, counts{4, 0, 0, 0}, join(one, one, newer, two, two)},
	} {
		t.Run(tc.name, func(t *testing.T) {
			f, input := create(t, tc.layout, tc.settings...), join(one, newer, two, two)
			f.add(one)
			f.unchangedBy("a dry run", func() {
				equal(t, "a dry run", countsOf(must(f.Import(t.Context(), []string{"-"}, dataset.ImportOptions{DryRun: true, Stdin: bytes.NewReader(input)}))), tc.want)
			})
			equal(t, "counts", f.add(input), tc.want)
			same(t, "the data", f.data(""), tc.left)
		})
	}
}

func TestUniqueAndIndexCanChange(t *testing.T) {
	f := create(t, layouts[0], "unique", "")
	f.add(all)
	f.configure("unique", "reftime, product", "index", "level")
	equal(t, "by product", f.add(field(5, 0, 99), field(5, 1, 99)), counts{1, 0, 1, 0})
	same(t, "an indexed query", f.data("level:GRIB1,100,2 or GRIB1,100,99"), join(field(5, 1, 99), two))
}

func TestDefaultUniqueTellsFieldsApart(t *testing.T) {
	base := specimen.Field{Time: today, Parameter: 1, Level: 500, Values: 4}
	statistic := func(process, hours byte) []byte {
		return base.GRIB2(8, 7, 232, 3, 10, 21, 0, 0, 1, 0, 0, 0, 0, process, 2, 1, 0, 0, 0, hours, 255, 0, 0, 0, 0)
	}
	probability := func(limit byte) []byte { return base.GRIB2(5, 0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, limit) }
	messages := [][]byte{base.GRIB1(), base.GRIB2(0), base.GRIB2(1, 3, 1, 50), base.GRIB2(1, 3, 2, 50), base.GRIB2(2, 0, 50), base.GRIB2(2, 4, 50),
		statistic(1, 6), statistic(2, 6), statistic(1, 12), probability(10), probability(20), base.GRIB2(6, 10), base.GRIB2(6, 90),
		base.GRIB2(40000, 1), base.GRIB2(40000, 2), base.GRIB2(40001, 2)}
	f, n := create(t, layouts[0]), int64(len(messages))
	equal(t, "first", f.add(messages...), counts{n, 0, 0, 0})
	equal(t, "again", f.add(messages...), counts{0, 0, n, 0})
}

func TestBUFRGoesByItsContents(t *testing.T) {
	f := create(t, layouts[0], "format", "bufr", "unique", "reftime, origin", "replace", "usn")
	for edition := 2; edition <= 4; edition++ {
		equal(t, "two stations", f.add(specimen.BUFR(edition, today, 1, 1), specimen.BUFR(edition, today, 2, 1)), counts{2, 0, 0, 0})
		equal(t, "an older revision", f.add(specimen.BUFR(edition, today, 1, 0)), counts{0, 0, 1, 0})
		equal(t, "a newer revision", f.add(specimen.BUFR(edition, today, 1, 2)), counts{0, 1, 0, 0})
	}
	equal(t, "found", len(f.found("reftime:=2024-03-10 15:00; origin:BUFR,98")), 6)
}

func TestRejectsAreReportedAndSaved(t *testing.T) {
	f := create(t, layouts[0], "delete age", "7", "filter", "level:GRIB1,100,1 or GRIB1,100,2")
	cut, impossible, expired := field(5, 1, 1)[:60], field(5, 2, 1), field(2, 23, 1)
	impossible[21], impossible[22] = 2, 30
	path := filepath.Join(t.TempDir(), "in.grib")
	check(t, os.WriteFile(path, join(one, cut, two, impossible, expired, three, one), 0o644))
	var rejected, duplicates bytes.Buffer
	report := must(f.Import(t.Context(), []string{path}, dataset.ImportOptions{Rejected: &rejected, Duplicates: &duplicates}))
	equal(t, "counts", countsOf(report), counts{2, 0, 1, 4})
	same(t, "the segment", f.onDisk(segment), join(one, two))
	same(t, "rejected", rejected.Bytes(), join(cut, impossible, expired, three))
	same(t, "duplicates", duplicates.Bytes(), one)
	f.warned(path, fmt.Sprint("offset ", fieldSize), "cut-off")
	f.warned("impossible date 2024-02-30")
	f.warned("past the dataset's delete age")
	f.warned("filter")
	equal(t, "another format", f.add(specimen.BUFR(4, today, 1, 0)), counts{0, 0, 0, 1})
	f.warned("not a GRIB file", "BUFR")
}

// interrupting ends a context as its input ends.
type interrupting struct{ cancel func() }

func (i interrupting) Read([]byte) (int, error) {
	i.cancel()
	return 0, io.EOF
}

func TestAnInterruptedImportSaysSo(t *testing.T) {
	f, path := create(t, layouts[0]), filepath.Join(t.TempDir(), "in.grib")
	check(t, os.WriteFile(path, all, 0o644))
	ctx, cancel := context.WithCancel(t.Context())
	report, err := f.Import(ctx, []string{path, "-"}, dataset.ImportOptions{Stdin: interrupting{cancel}})
	equal(t, "interrupted", errors.Is(err, context.Canceled), true)
	equal(t, "the count", report.Imported, int64(len(f.found(""))))
}

func TestAnImportOfManyBatches(t *testing.T) {
	const count = 450
	f, input := create(t, layouts[0]), []byte(nil)
	for i := range count {
		input = append(input, specimen.Field{Time: today.AddDate(0, 0, -i%3), Level: i % (count - 3), Values: 50000}.GRIB1()...)
	}
	equal(t, "counts", f.add(input), counts{count - 3, 0, 3, 0})
	equal(t, "check", f.states(false), "")
}

func TestLateDataJoinTheArchive(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l, "archive age", "2")
		f.add(one, three)
		f.repack()
		if l.kind == "iseg" {
			f.configure("replace", "yes")
			equal(t, "a duplicate of archived data", f.add(field(5, 0, 1, 7)), counts{0, 0, 1, 0})
		}
		equal(t, "late data", f.add(two), counts{1, 0, 0, 0})
		same(t, "the archived segment", f.onDisk(".archive/last/"+segment), join(one, three))
		same(t, "the data", f.data(""), all)
		f.repack()
		archivedAs(all)(f)
		deleting(2)(f)
		f.configure("delete age", "3")
		f.repack()
		archivedAs(join(one, three))(f)
	})
}

func TestImportLeavesADamagedSegmentAlone(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l)
		f.add(one)
		path, offset := f.place(1)
		f.writeAt(path, offset, two)
		equal(t, "counts", f.add(three, later), counts{1, 0, 0, 1})
		f.warned(segment, "filesys fix")
		f.fix(false)
		f.add(three)
		same(t, "the data", f.data(""), join(all, later))
	})
}

func TestQueriesPassOverDamage(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l)
		f.add(all, later)
		path, offset := f.place(1)
		f.writeAt(path, offset+fieldSize-10, []byte("flip"))
		var data bytes.Buffer
		equal(t, "damage", errors.Is(f.WriteData(t.Context(), "", &data), tree.ErrDamaged), true)
		same(t, "the rest", data.Bytes(), join(one, three, later))
		f.warned(segment, "checksum")
		f.fix(true)
	})
}

func TestLargeMessages(t *testing.T) {
	f := create(t, layouts[0])
	nine, twenty := specimen.Field{Time: today, Level: 1, Values: 4500000}, specimen.Field{Time: today, Level: 2, Values: 10000000}
	input := join(nine.GRIB1(), twenty.GRIB1(), twenty.GRIB2(0))
	equal(t, "counts", f.add(input, one), counts{4, 0, 0, 0})
	same(t, "the data", f.data(""), join(one, input))
	testkit.NeedTool(t, "grib_get")
	sizes := testkit.Succeed(t, testkit.Tool(t, "grib_get", "-p", "totalLength", f.path("2024/03-10.grib")))
	equal(t, "ecCodes' sizes", sizes, fmt.Sprintf("%d\n%d\n%d\n", len(nine.GRIB1()), len(twenty.GRIB1()), len(twenty.GRIB2(0))))
}

func TestJSONFieldsStayText(t *testing.T) {
	const hostile = `x"); drop table md; --`
	f := create(t, layouts[0], "format", "jsonl", "time field", "at", "index", hostile+", station")
	lines := []string{
		`{"at":"2024-03-05T00:00:00Z","station":"north pier","wind":25,"x\"); drop table md; --":"a' OR '1'='1"}`,
		`{"at":"2024-03-05T03:00:00+01:00","station":"../../etc","wind":5.0}`,
	}
	equal(t, "counts", f.add([]byte(strings.Join(lines, "\r\n")+"\n\n{\"wind\":1}\n")), counts{2, 0, 0, 1})
	for query, want := range map[string]int{`station:"north pier"`: 0, `wind:>20`: 0, `wind:5`: 1, `station:../*`: 1, `reftime:=02:00`: 1,
		fmt.Sprintf(`%q:"a' OR '1'='1"`, hostile): 0} {
		same(t, query, f.data(query), []byte(lines[want]+"\n"))
	}
	same(t, "SQL as a value", f.data(`station:"' OR 1=1 --"`), nil)
	for _, name := range names(t, f.tree(), ".seqfs/items/2024/03-05") {
		equal(t, name+" has a slash", strings.Contains(name, "/"), false)
	}
}

func TestWholeFiles(t *testing.T) {
	f, dir := create(t, layouts[1], "format", "file", "time pattern", "radar_%Y%m%d_%H%M"), t.TempDir()
	for name, contents := range map[string]string{"radar_20240305_0610.png": "dated", "notes.txt": "undated", "empty": "", "radar_20240231_0000.png": "impossible"} {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(contents), 0o644))
		f.backdate(filepath.Join(dir, name))
	}
	equal(t, "counts", countsOf(must(f.Import(t.Context(), []string{dir}, dataset.ImportOptions{}))), counts{3, 0, 0, 1})
	check(t, os.Remove(f.path("2024/03-10.file.index")))
	f.fix(false)
	copied := create(t, layouts[3], "format", "file")
	must(copied.Import(t.Context(), []string{f.dir}, dataset.ImportOptions{}))
	for _, f := range []*fixture{f, copied} {
		var got string
		check(t, f.Query(t.Context(), "", func(d dataset.Datum) error {
			got += fmt.Sprintf("%s %s %s;", d.Time.Format(time.DateTime), d.Items[0].Value, must(io.ReadAll(d.Open())))
			return nil
		}))
		equal(t, "files", got, "2024-03-05 06:10:00 radar_20240305_0610.png dated;2024-03-10 15:00:00 empty ;2024-03-10 15:00:00 notes.txt undated;")
	}
}

func TestADirectoryWithAConfigIsADataset(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, "config"), []byte("type = iseg\nformat = grib\nstep = daily\n"), 0o644))
	f := open(t, dir)
	f.unchangedBy("reading", func() { same(t, "no data", f.data(""), nil) })
	equal(t, "with no unique", f.add(one, one), counts{2, 0, 0, 0})
	check(t, os.Remove(f.path("seqfs.dataset")))
	f.reopen()
	equal(t, "without the mark", f.add(two), counts{1, 0, 0, 0})
	check(t, os.WriteFile(f.path("seqfs.dataset"), []byte("seqfs dataset 2\n"), 0o644))
	_, err := dataset.Open(dir, dataset.Options{})
	equal(t, "a newer version is refused", errors.Is(err, tree.ErrNewer), true)
}

func TestASegmentThatWasGzipped(t *testing.T) {
	f := create(t, layouts[0])
	f.add(one, two)
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	must(packer.Write(join(one, two)))
	check(t, errors.Join(packer.Close(), os.WriteFile(f.path(segment+".gz"), packed.Bytes(), 0o644), os.Remove(f.path(segment))))
	equal(t, "check", f.states(true), "")
	f.add(three)
	same(t, "the segment", f.onDisk(segment), all)
	equal(t, "files", f.files(), segment+" "+segment+".index")
}

func TestTheIndexIsPlainSQLite(t *testing.T) {
	testkit.NeedTool(t, "sqlite3")
	f := create(t, layouts[0], "index", "level")
	f.add(one)
	f.add(two, three)
	ask := func(sql string) string { return testkit.Succeed(t, testkit.Tool(t, "sqlite3", f.sidecar(), sql)) }
	equal(t, "rows", ask("PRAGMA integrity_check; SELECT offset, reftime, value FROM md JOIN item ON id = by1_level WHERE offset > 0"),
		fmt.Sprintf("ok\n%d|2024-03-05 06:00:00|GRIB1,100,2\n%d|2024-03-05 12:00:00|GRIB1,100,3\n", fieldSize, 2*fieldSize))
	for condition, index := range map[string]string{"by1_level = 1": "md_by1_level", "reftime = '' AND identity = x''": "md_reftime_unique"} {
		equal(t, condition+" uses its index", strings.Contains(ask("EXPLAIN QUERY PLAN SELECT * FROM md WHERE "+condition), index), true)
	}
	equal(t, "no global index", f.files(), segment+" "+segment+".index")
}
