package dataset_test

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// answers returns the rows of a table of right answers, by their first column.
func answers(t *testing.T, parts ...string) map[string][][]string {
	rows := map[string][][]string{}
	for _, line := range strings.Split(strings.TrimSpace(string(must(os.ReadFile(testkit.SharedData(t, parts...))))), "\n")[1:] {
		fields := strings.Split(line, "\t")
		rows[fields[0]] = append(rows[fields[0]], fields[1:])
	}
	return rows
}

func number(text string) int { return must(strconv.Atoi(text)) }

func (f *fixture) addFile(path string) counts {
	return countsOf(must(f.Import(f.t.Context(), []string{path}, dataset.ImportOptions{})))
}

func TestEverySampleFile(t *testing.T) {
	for _, format := range []string{"grib", "bufr"} {
		expected := answers(t, format, "expected.tsv")
		for _, path := range must(filepath.Glob(testkit.SharedData(t, format) + "/*." + format)) {
			t.Run(filepath.Base(path), func(t *testing.T) {
				t.Parallel()
				f, contents := create(t, layouts[0], "format", format, "step", "yearly"), must(os.ReadFile(path))
				var want, got []string
				var wantCounts counts
				rows := expected[filepath.Base(path)]
				if filepath.Base(path) == "era5-levels-corrupted.grib" {
					rows = [][]string{{"22068", "22068", "1", "20170101", "0000", "98"}}
				}
				for _, row := range rows {
					message := contents[number(row[0]):][:number(row[1])]
					line := fmt.Sprintf("%s %s centre %s %x", row[3], (row[4] + "00")[:6], row[5], sha256.Sum256(message))
					if slices.Contains(want, line) {
						wantCounts.duplicates++
					} else {
						want, wantCounts.imported = append(want, line), wantCounts.imported+1
					}
				}
				gotCounts := f.addFile(path)
				if filepath.Base(path) == "era5-levels-corrupted.grib" {
					wantCounts.rejected++
					f.warned(path, "offset 0")
				}
				equal(t, "counts", gotCounts, wantCounts)
				check(t, f.Query(t.Context(), "", func(d dataset.Datum) error {
					got = append(got, fmt.Sprintf("%s centre %s %x", d.Time.Format("20060102 150405"), strings.Split(d.Items[0].Value, ",")[1], sha256.Sum256(must(io.ReadAll(d.Open())))))
					return nil
				}))
				slices.Sort(want)
				slices.Sort(got)
				equal(t, "messages", strings.Join(got, "\n"), strings.Join(want, "\n"))
				equal(t, "new data in a second import", f.addFile(path).imported, 0)
			})
		}
	}
}

func TestQueriesMatchWhatArkimetMatched(t *testing.T) {
	for file, rows := range answers(t, "arkimet", "queries.tsv") {
		for _, f := range []*fixture{create(t, layouts[0], "step", "monthly", "index", "origin, product, level, timerange, area, proddef, run"), create(t, layouts[2])} {
			f.addFile(testkit.SharedData(t, "grib", file))
			for _, row := range rows {
				equal(t, f.kind+" "+row[0], len(f.found(row[0])), number(row[1]))
				equal(t, f.kind+" summary of "+row[0], must(f.Summary(t.Context(), row[0])).Count, int64(number(row[1])))
			}
		}
	}
}

func (f *fixture) digest(query string) string {
	var lines []string
	var size int64
	check(f.t, f.Query(f.t.Context(), query, func(d dataset.Datum) error {
		lines, size = append(lines, fmt.Sprintf("%x\n", sha256.Sum256(must(io.ReadAll(d.Open()))))), size+d.Size
		return nil
	}))
	slices.Sort(lines)
	return fmt.Sprintf("%d %d %x", len(lines), size, sha256.Sum256([]byte(strings.Join(lines, ""))))
}

func arkimetDatasets(t *testing.T) string {
	dir := t.TempDir()
	testkit.Shell(t, dir, `tar -xzf "$1"`, testkit.SharedData(t, "arkimet", "datasets.tar.gz"))
	return dir
}

func TestDatasetsThatArkimetWrote(t *testing.T) {
	dir := arkimetDatasets(t)
	for name, rows := range answers(t, "arkimet", "expected.tsv") {
		t.Run(name, func(t *testing.T) {
			f, ours := open(t, filepath.Join(dir, name)), create(t, layouts[0])
			f.unchangedBy("reading", func() {
				equal(t, "data", f.digest(""), strings.Join(rows[0], " "))
				ours.addFile(f.dir)
				equal(t, "the copy", ours.digest(""), strings.Join(rows[0], " "))
				for _, query := range []string{"reftime:=2016-01-09", "reftime:>2015,%6h", "origin:GRIB1,74,98", "product:GRIB1,,,167", "level:GRIB1,1", "run:MINUTE,00",
					"timerange:GRIB1,10,744h", "timerange:Timedef,1440h", "area:GRIB:Ni=11,latfirst=45000000", "proddef:GRIB:nn=9 or GRIB:nn=10"} {
					equal(t, query, f.digest(query), ours.digest(query))
					equal(t, query+" finds data", len(f.found(query)) > 0, true)
				}
				equal(t, "damage", must(f.Check(t.Context(), maint.Options{Accurate: true})).Damaged(), false)
				in := f.tree()
				_, writable := in.(tree.Writer)
				equal(t, "writable", writable, false)
				same(t, "a segment", read(t, in, "2015/12-09.grib"), ours.data("reftime:=2015-12-09"))
				equal(t, "items", len(names(t, in, ".seqfs/items/2015/12-09")), len(ours.found("reftime:=2015-12-09")))
			})
			f.unchangedBy("a refusal", func() {
				_, importing := f.Import(t.Context(), []string{ours.dir}, dataset.ImportOptions{})
				_, deleting := f.Delete(t.Context(), "", dataset.DeleteOptions{})
				_, fixing := f.Repair(t.Context(), maint.Options{})
				_, repacking := f.Compact(t.Context(), maint.Options{})
				for _, err := range []error{importing, deleting, fixing, repacking} {
					if !errors.Is(err, syscall.EROFS) || !strings.Contains(err.Error(), "filesys import NEW "+f.dir) {
						t.Errorf("got %v, want a refusal that names the way over", err)
					}
				}
			})
		})
	}
}

func TestArkimetsWriteAheadLogIsRead(t *testing.T) {
	testkit.NeedTool(t, "sqlite3")
	f := open(t, filepath.Join(arkimetDatasets(t), "iseg"))
	before := len(f.found(""))
	testkit.Shell(t, f.dir, `sqlite3 2016/01-09.grib.index ".dbconfig no_ckpt_on_close on" "DELETE FROM md WHERE offset = (SELECT max(offset) FROM md)"; test -s 2016/01-09.grib.index-wal`)
	f.unchangedBy("reading", func() { equal(t, "data", len(f.found("")), before-1) })
}

func TestArkimetsSegmentsAreNeverScanned(t *testing.T) {
	f := open(t, filepath.Join(arkimetDatasets(t), "simple"))
	day := len(f.found("reftime:=2015-12-09"))
	check(t, os.Chtimes(f.path("2015/12-09.grib"), time.Time{}, time.Now().AddDate(50, 0, 0)))
	equal(t, "data whose time a copy changed", len(f.found("reftime:=2015-12-09")), day)
	check(t, os.Truncate(f.path("2015/12-17.grib.metadata"), 0))
	equal(t, "data under empty metadata", len(f.found("reftime:=2015-12-17")), 0)
	check(t, os.Remove(f.path("2015/12-25.grib.metadata")))
	summary, err := f.Summary(t.Context(), "reftime:=2015")
	equal(t, "missing metadata are damage", errors.Is(err, tree.ErrDamaged), true)
	equal(t, "the rest", summary.Count, int64(day))
}

func TestArkimetsDataAreNotMissedInSilence(t *testing.T) {
	f := open(t, filepath.Join(arkimetDatasets(t), "archived"))
	check(t, os.Remove(f.path(".archive/last/MANIFEST")))
	check(t, os.WriteFile(f.path(".archive/2010.summary"), nil, 0o644))
	equal(t, "data", len(f.found("")), 168)
	f.warned("has no MANIFEST")
	f.warned(".archive/2010 is offline")
}

func TestArkimetsOtherKindsOfSegment(t *testing.T) {
	f := open(t, filepath.Join(arkimetDatasets(t), "iseg"))
	want := f.data("")
	testkit.NeedTool(t, "sqlite3")
	testkit.Shell(t, f.dir+"/2016", `gzip 01-01.grib
		mv 01-09.grib whole; mkdir 01-09.grib; split -d -a 6 -b 374 --additional-suffix .grib whole 01-09.grib/; rm whole; touch 01-09.grib/.sequence
		sqlite3 01-09.grib.index 'UPDATE md SET offset = offset / 374'
		mkdir parts; split -d -a 6 -b 374 --additional-suffix .grib 01-17.grib parts/; rm 01-17.grib; (cd parts; tar --format ustar -cf ../01-17.grib.tar *; rm *)
		sqlite3 01-17.grib.index 'UPDATE md SET offset = -offset - 1; UPDATE md SET offset = (-offset - 1) / 374 * 1024 + 512'
		sqlite3 01-25.grib.index 'UPDATE md SET offset = offset / 374'`)
	var zipped bytes.Buffer
	archive, number := zip.NewWriter(&zipped), 0
	for message := range slices.Chunk(f.onDisk("2016/01-25.grib"), 374) {
		must(must(archive.Create(fmt.Sprintf("%06d.grib", number))).Write(message))
		number++
	}
	check(t, errors.Join(archive.Close(), os.Remove(f.path("2016/01-25.grib")), os.WriteFile(f.path("2016/01-25.grib.zip"), zipped.Bytes(), 0o644)))
	equal(t, "damage", must(f.Check(t.Context(), maint.Options{Accurate: true})).Damaged(), false)
	same(t, "gzip with no index, a directory, a tar and a zip", f.data(""), want)
}
