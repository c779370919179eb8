package dataset_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/dataset/sqlfile"
	"github.com/seqfs/seqfs/maint"
)

// Each rule starts with three messages in this segment, and a fourth in a later one.
const segment = "2024/03-05.grib"

var one, two, three, later = field(5, 0, 1), field(5, 6, 2), field(5, 12, 3), field(9, 0, 4)

// rule is a way to spoil a segment, and what check, fix and repack must make of it.
type rule struct {
	name string
	// only is a type or a kind of segment, if the rule is not for all.
	only     string
	spoil    func(*fixture)
	accurate bool
	states   string
	// left is the segment's data once it has been mended.
	left []byte
	// loses is set if the fix reports a loss.
	loses bool
	// then, if set, looks at the files after the fix and the repack.
	then func(*fixture)
}

func (f *fixture) sidecar() string {
	return f.path(segment) + map[string]string{"iseg": ".index", "simple": ".metadata"}[f.kind]
}

func (f *fixture) member(number int) string {
	return filepath.Join(f.path(segment), fmt.Sprintf("%06d.grib", number))
}

// place returns the file and the offset of the nth datum.
func (f *fixture) place(n int) (string, int64) {
	if f.segments == "dir" {
		return f.member(n), 0
	}
	return f.path(segment), int64(n) * fieldSize
}

// writeAt changes a file and keeps its time, as a failing disk does.
func (f *fixture) writeAt(path string, offset int64, data []byte) {
	file := must(os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644))
	before := must(file.Stat()).ModTime()
	must(file.WriteAt(data, offset))
	check(f.t, file.Close())
	check(f.t, os.Chtimes(path, before, before))
}

func (f *fixture) backdate(paths ...string) {
	for _, path := range paths {
		check(f.t, os.Chtimes(path, today, today))
	}
}

// forge writes a sidecar that is sound in itself and says something else.
func (f *fixture) forge(change func(*sidecar.Table)) {
	if f.kind == "simple" {
		table := must(sidecar.ReadMetadata(f.sidecar()))
		change(table)
		metadata, summary := sidecar.EncodeMetadata(table)
		check(f.t, os.WriteFile(f.sidecar(), metadata, 0o644))
		check(f.t, os.WriteFile(f.path(segment+".summary"), summary, 0o644))
		return
	}
	index := must(sidecar.OpenIndex(f.sidecar(), sqlfile.Read))
	table := must(index.Load(query.Query{}, meta.Always))
	check(f.t, index.Close())
	change(table)
	check(f.t, os.Remove(f.sidecar()))
	check(f.t, sidecar.BuildIndex(f.sidecar(), table))
}

func (f *fixture) sql(statement string) {
	db := must(sqlfile.Open(f.sidecar(), sqlfile.Update))
	check(f.t, db.Exec(statement))
	check(f.t, db.Close())
}

func deleting(level int) func(*fixture) {
	return func(f *fixture) { equal(f.t, "deleted", f.delete(fmt.Sprint("level:GRIB1,100,", level)), 1) }
}

func both(first, second func(*fixture)) func(*fixture) {
	return func(f *fixture) { first(f); second(f) }
}

func setting(pairs ...string) func(*fixture) { return func(f *fixture) { f.configure(pairs...) } }

func gone(f *fixture) {
	if files := f.files(); strings.Contains(files, "03-05") {
		f.t.Errorf("the segment has left files: %s", files)
	}
	if manifest, _ := os.ReadFile(f.path("MANIFEST")); strings.Contains(string(manifest), "03-05") {
		f.t.Errorf("the manifest still lists it: %s", manifest)
	}
}

func archivedAs(want []byte) func(*fixture) {
	return func(f *fixture) {
		same(f.t, "the archived segment", f.onDisk(".archive/last/"+segment), want)
		if manifest := must(os.ReadFile(f.path(".archive/last/MANIFEST"))); !strings.HasPrefix(string(manifest), segment+";") {
			f.t.Errorf("the archive's manifest is %q", manifest)
		}
		if left, _ := filepath.Glob(f.path(segment + "*")); len(left) > 0 {
			f.t.Errorf("%q stayed behind", left)
		}
	}
}

func keptAside(f *fixture) {
	if entries, _ := os.ReadDir(f.path("lost+found")); len(entries) != 1 {
		f.t.Errorf("lost+found holds %v, want the damaged bytes", entries)
	}
}

var all = join(one, two, three)

var rules = []rule{
	{name: "a sound segment is left alone", spoil: func(*fixture) {}, accurate: true, left: all},
	{name: "the segment must be a file", only: "concat", states: "unaligned", left: two, loses: true, spoil: func(f *fixture) {
		check(f.t, os.Remove(f.path(segment)))
		check(f.t, os.Mkdir(f.path(segment), 0o755))
		check(f.t, os.WriteFile(f.member(0), two, 0o644))
	}},
	{name: "the segment must be a directory", only: "dir", states: "unaligned", left: all, spoil: func(f *fixture) {
		check(f.t, os.RemoveAll(f.path(segment)))
		check(f.t, os.WriteFile(f.path(segment), all, 0o644))
	}},
	{name: "the segment must exist", states: "missing", loses: true, then: gone,
		spoil: func(f *fixture) { check(f.t, os.RemoveAll(f.path(segment))) }},
	{name: "a segment that only the manifest knows is missing", only: "simple", states: "missing", loses: true, then: gone, spoil: func(f *fixture) {
		for _, path := range must(filepath.Glob(f.path(segment + "*"))) {
			check(f.t, os.RemoveAll(path))
		}
	}},
	{name: "a segment with all data removed is deleted", states: "deleted", then: gone,
		spoil: func(f *fixture) { equal(f.t, "deleted", f.delete("reftime:=2024-03-05"), 3) }},
	{name: "data must start at the beginning", spoil: deleting(1), states: "dirty", left: join(two, three)},
	{name: "there must be no gaps", spoil: deleting(2), states: "dirty", left: join(one, three)},
	{name: "data must end at the end", spoil: deleting(3), states: "dirty", left: join(one, two)},
	{name: "padding after the data is dirty", only: "concat", states: "dirty", left: all,
		spoil: func(f *fixture) { f.writeAt(f.path(segment), 3*fieldSize, make([]byte, 100)) }},
	{name: "replaced data are dirty", only: "iseg", states: "dirty", left: join(one, field(5, 6, 2, 7), three),
		spoil: both(setting("replace", "yes"), func(f *fixture) { f.add(field(5, 6, 2, 7)) })},
	{name: "data must be in the order of queries", states: "dirty", left: join(one, field(5, 3, 9), two, three),
		spoil: func(f *fixture) { f.add(field(5, 3, 9)) }},
	{name: "all indexed data must be on disk", only: "concat", states: "unaligned", left: join(one, two), loses: true, then: keptAside,
		spoil: func(f *fixture) { check(f.t, os.Truncate(f.path(segment), 3*fieldSize-10)) }},
	{name: "all indexed files must be on disk", only: "dir", states: "unaligned", left: join(one, three), loses: true,
		spoil: func(f *fixture) { check(f.t, os.Remove(f.member(1))) }},
	{name: "spans must not overlap", only: "concat", states: "unaligned", left: all,
		spoil: func(f *fixture) { f.forge(func(table *sidecar.Table) { table.Records[1].Offset-- }) }},
	{name: "each file must have the size of its datum", only: "dir", states: "corrupted",
		spoil: func(f *fixture) { f.writeAt(f.member(1), fieldSize, []byte{0}) }},
	{name: "times must fit the name", states: "corrupted", spoil: func(f *fixture) {
		f.forge(func(table *sidecar.Table) { table.Records[2].Time += meta.Day })
	}},
	{name: "data that the index lacks are found", states: "unaligned", left: join(all, field(5, 18, 8)), spoil: func(f *fixture) {
		path, offset := f.place(3)
		f.writeAt(path, offset, field(5, 18, 8))
	}},
	{name: "files that the index lacks are found", only: "dir", states: "unaligned", left: join(one, field(5, 1, 8), field(5, 2, 8), two, three),
		spoil: func(f *fixture) { f.writeAt(f.path(segment+"/copied.grib"), 0, join(field(5, 1, 8), field(5, 2, 8))) }},
	{name: "a segment without a sidecar is rescanned", states: "unaligned", left: all,
		spoil: func(f *fixture) { check(f.t, os.Remove(f.sidecar())) }},
	{name: "the sidecar must not be empty", states: "unaligned", left: all,
		spoil: func(f *fixture) { check(f.t, os.Truncate(f.sidecar(), 0)) }},
	{name: "the sidecar must be readable", states: "unaligned", left: all,
		spoil: func(f *fixture) { f.writeAt(f.sidecar(), 40, []byte(strings.Repeat("junk", 40))) }},
	{name: "rows must have reference times", only: "iseg", states: "unaligned", left: all,
		spoil: func(f *fixture) { f.sql("UPDATE md SET reftime = NULL WHERE offset = 0") }},
	{name: "metadata must have reference times", only: "simple", states: "corrupted", spoil: func(f *fixture) {
		f.forge(func(table *sidecar.Table) { table.Records[0].Time = 0 })
	}},
	{name: "a rescan keeps deleted data deleted", only: "iseg", states: "unaligned", left: join(one, three),
		spoil: both(deleting(2), func(f *fixture) { f.sql("DELETE FROM md WHERE offset = 0") })},
	{name: "contents must fit their format", accurate: true, states: "unaligned", left: join(one, three), loses: true, then: keptAside, spoil: func(f *fixture) {
		path, offset := f.place(1)
		f.writeAt(path, offset+fieldSize-1, []byte("8"))
	}},
	{name: "contents must fit their checksums", accurate: true, states: "unaligned", left: join(one, three), loses: true, then: keptAside, spoil: func(f *fixture) {
		path, offset := f.place(1)
		f.writeAt(path, offset+fieldSize-10, []byte("flip"))
	}},
	{name: "metadata must not be older than the data", only: "simple", states: "unaligned", left: join(one, three),
		spoil: both(deleting(2), func(f *fixture) { f.backdate(f.sidecar()) })},
	{name: "the summary must not be older than the metadata", only: "simple", states: "unaligned", left: all,
		spoil: func(f *fixture) { f.backdate(f.path(segment + ".summary")) }},
	{name: "the summary must exist", only: "simple", states: "unaligned", left: all,
		spoil: func(f *fixture) { check(f.t, os.Remove(f.path(segment+".summary"))) }},
	{name: "the manifest must list the segment", only: "simple", states: "unaligned", left: all, spoil: func(f *fixture) {
		_, rest, _ := strings.Cut(string(must(os.ReadFile(f.path("MANIFEST")))), "\n")
		check(f.t, os.WriteFile(f.path("MANIFEST"), []byte(rest), 0o644))
	}},
	{name: "a segment one day short of an age is ok", spoil: setting("archive age", "5", "delete age", "5"), left: all},
	{name: "past the archive age", spoil: setting("archive age", "4"), states: "archive_age", left: all, then: archivedAs(all)},
	{name: "past the delete age", spoil: setting("delete age", "4"), states: "delete_age", then: gone},
	{name: "deleting beats archiving", spoil: setting("archive age", "2", "delete age", "4"), states: "delete_age", then: gone},
	{name: "dirty and past the delete age", spoil: both(deleting(2), setting("delete age", "4")), states: "dirty, delete_age", then: gone},
	{name: "dirty and past the archive age", spoil: both(deleting(2), setting("archive age", "4")), states: "dirty, archive_age",
		left: join(one, three), then: archivedAs(join(one, three))},
	{name: "unaligned and past the delete age", states: "unaligned, delete_age", then: gone,
		spoil: both(setting("delete age", "4"), func(f *fixture) { check(f.t, os.Remove(f.sidecar())) })},
}

func TestRules(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		for _, r := range rules {
			if r.only == "" || r.only == l.kind || r.only == l.segments {
				t.Run(r.name, func(t *testing.T) { r.run(t, l) })
			}
		}
	})
}

func (r rule) run(t *testing.T, l layout) {
	f := create(t, l)
	f.add(all, later)
	r.spoil(f)
	has := func(states ...string) bool {
		return strings.Contains(strings.Join(states, " "), strings.Split(r.states, ",")[0]) && r.states != ""
	}
	want, damage := "", has("missing", "unaligned", "corrupted")
	if r.states != "" {
		want = segment + ": " + r.states
	}
	f.unchangedBy("a check or a dry run", func() {
		report := must(f.Check(t.Context(), maint.Options{Accurate: r.accurate}))
		equal(t, "check", describe(report), want)
		equal(t, "damage", report.Damaged(), damage)
		if r.accurate {
			equal(t, "a quick check", f.states(false), "")
		}
		equal(t, "a dry fix", describe(must(f.Repair(t.Context(), maint.Options{DryRun: true, Accurate: r.accurate}))), want)
		equal(t, "a dry repack", describe(must(f.Compact(t.Context(), maint.Options{DryRun: true, Accurate: r.accurate}))), want)
	})
	if has("unaligned", "corrupted") {
		f.unchangedBy("a repack", func() { must(f.Compact(t.Context(), maint.Options{Accurate: r.accurate})) })
	}
	if has("missing", "unaligned") {
		equal(t, "the fix reports a loss", f.fix(r.accurate).Damaged(), r.loses)
	} else {
		f.unchangedBy("a fix", func() { equal(t, "the fix reports damage", f.fix(r.accurate).Damaged(), damage) })
	}
	if f.spoiled = has("corrupted"); f.spoiled {
		return
	}
	equal(t, "the repack reports damage", f.repack().Damaged(), false)
	equal(t, "a second check", f.states(true), "")
	same(t, "the data", f.data(""), join(r.left, later))
	if r.then != nil {
		r.then(f)
	} else {
		same(t, "the segment", f.onDisk(segment), r.left)
	}
	equal(t, "the summary's count", must(f.Summary(t.Context(), "")).Count, int64(len(r.left))/fieldSize+1)
}

func TestRepackRemovesMissingSegmentsFromTheIndex(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l)
		f.add(all, later)
		check(t, os.RemoveAll(f.path(segment)))
		equal(t, "repack", describe(f.repack()), segment+": missing")
		gone(f)
	})
}

func TestRepackDoesNotCopyDamage(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l)
		f.add(all)
		deleting(1)(f)
		path, offset := f.place(1)
		f.writeAt(path, offset+fieldSize-10, []byte("flip"))
		before := f.onDisk(segment)
		finding := f.repack().Findings[0]
		equal(t, "remedy", finding.Remedy, "filesys fix --accurate "+f.dir)
		same(t, "the segment", f.onDisk(segment), before)
		f.fix(true)
		same(t, "the data", f.data(""), three)
	})
}

func TestNamesMustFitTheStep(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l, "step", "monthly")
		f.add(all)
		f.configure("step", "daily")
		if f.add(later); l.kind == "iseg" {
			equal(t, "iseg ignores it", f.states(true), "")
			same(t, "the data", f.data(""), later)
			return
		}
		f.spoiled = true
		equal(t, "simple reports it", f.states(true), "2024/03.grib: corrupted")
		same(t, "one day", f.data("reftime:=2024-03-05"), all)
	})
}

func TestArchivesMayHaveHadAnotherStep(t *testing.T) {
	f := create(t, layouts[0], "step", "weekly", "archive age", "1")
	f.add(all)
	f.repack()
	f.configure("step", "daily")
	equal(t, "check", f.states(true), "")
	same(t, "one day", f.data("reftime:=2024-03-05"), all)
}

func TestManifestFollowsTheSegments(t *testing.T) {
	for _, encoding := range [][2]string{{"text", "MANIFEST"}, {"sqlite", "index.sqlite"}} {
		f := create(t, layouts[2], "manifest", encoding[0])
		holds := func(when, first, last string) {
			t.Helper()
			want := sidecar.ManifestEntry{Modified: must(os.Stat(f.path(segment))).ModTime().Unix(), First: "2024-03-05 " + first, Last: "2024-03-05 " + last}
			equal(t, when, must(sidecar.ReadManifest(f.path(encoding[1])))[segment], want)
		}
		f.add(all)
		equal(t, "files", f.files(), "2024/03-05.grib 2024/03-05.grib.metadata 2024/03-05.grib.summary "+encoding[1])
		holds("after an import", "00:00:00", "12:00:00")
		deleting(1)(f)
		f.repack()
		holds("after a repack", "06:00:00", "12:00:00")

		f.backdate(f.path(segment), f.path(encoding[1]))
		f.fix(false)
		holds("after a fix of metadata newer than it", "06:00:00", "12:00:00")
		equal(t, "it was written", must(os.Stat(f.path(encoding[1]))).ModTime().After(today.Add(time.Hour)), true)

		check(t, os.WriteFile(f.path(encoding[1]), []byte("junk\n"), 0o644))
		equal(t, "check", f.states(false), encoding[1]+": unaligned; "+segment+": unaligned")
		f.fix(false)
		holds("after a fix of damage", "06:00:00", "12:00:00")
	}
}

func TestSummariesStandInForMetadata(t *testing.T) {
	f := create(t, layouts[2])
	f.add(all, later)
	// Past the start, which the summary is bound to, any look at the metadata now fails.
	f.writeAt(f.sidecar(), 40, []byte("junk"))
	same(t, "a query that the summary rules out", f.data("level:GRIB1,100,4"), later)
	same(t, "a time that the summary rules out", f.data("reftime:=2024-03-05 18"), nil)
	equal(t, "a summary", must(f.Summary(t.Context(), "reftime:>=2024-03-05 06")).Count, 3)
	if err := f.WriteData(t.Context(), "level:GRIB1,100,1", nil); err == nil {
		t.Error("the metadata were not damaged")
	}
	f.fix(false)
}

func TestRescanTidiesText(t *testing.T) {
	f := create(t, layouts[0], "format", "vm2")
	check(t, os.Mkdir(f.path("2024"), 0o755))
	check(t, os.WriteFile(f.path("2024/03-05.vm2"), []byte("202403050100,1,2,3,,,\r\n\r\n202403050000,1,2,4,,,"), 0o644))
	equal(t, "damage", f.fix(false).Damaged(), false)
	f.add([]byte("202403050200,1,2,5,,,"))
	same(t, "the segment", f.onDisk("2024/03-05.vm2"), []byte("202403050000,1,2,4,,,\n202403050100,1,2,3,,,\n202403050200,1,2,5,,,\n"))
}

func TestALineCutShortIsNotTakenForWhole(t *testing.T) {
	f := create(t, layouts[0], "format", "vm2")
	const first = "202403050000,1,2,4,,,000\n"
	f.add([]byte(first + "202403050100,1,2,3,,,123456\n"))
	check(t, os.Truncate(f.path("2024/03-05.vm2"), 2*int64(len(first))-1))
	equal(t, "damage", f.fix(false).Damaged(), true)
	same(t, "the data", f.data(""), []byte(first))
}

func TestReindexKeepsWhatWasDeleted(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l)
		f.add(all, two)
		f.delete("level:GRIB1,100,1")
		before := f.data("")
		equal(t, "damage", must(f.Reindex(t.Context(), maint.Options{})).Damaged(), false)
		same(t, "the data", f.data(""), before)
	})
}
