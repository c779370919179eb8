package dataset_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
)

func TestImportsBesideRepacksAndReaders(t *testing.T) {
	const importers, each = 3, 8
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l, "archive age", "4")
		var writers, others sync.WaitGroup
		var stored atomic.Int64
		for n := range importers {
			writers.Go(func() {
				for i := range each {
					level := 1 + n*each + i
					report, err := f.Import(t.Context(), []string{"-"}, dataset.ImportOptions{Stdin: bytes.NewReader(join(field(5, 23-i, level), field(9, 23-i, level)))})
					if stored.Add(report.Imported); err != nil || report.Imported != 2 {
						t.Errorf("import: %+v %v", report, err)
					}
				}
			})
		}
		for _, work := range []func() (maint.Report, error){
			func() (maint.Report, error) { return f.Compact(t.Context(), maint.Options{}) },
			func() (maint.Report, error) { return f.Check(t.Context(), maint.Options{Accurate: true}) },
			func() (maint.Report, error) {
				var data bytes.Buffer
				least := stored.Load()
				err := f.WriteData(t.Context(), "", &data)
				if int64(data.Len()) < least*fieldSize || int64(data.Len()) > (stored.Load()+2*importers)*fieldSize {
					t.Errorf("read %d messages when %d were stored", int64(data.Len())/fieldSize, least)
				}
				return maint.Report{}, err
			},
		} {
			others.Go(func() {
				for rounds := 0; rounds < 40 && stored.Load() < 2*importers*each; rounds++ {
					if report, err := work(); err != nil || report.Damaged() {
						t.Errorf("%v %+v", err, report.Findings)
					}
				}
			})
		}
		writers.Wait()
		others.Wait()
		f.repack()
		equal(t, "check", f.states(true), "")
		equal(t, "data", len(f.found("")), 2*importers*each)
	})
}

func TestWorkGoesOnWhileASegmentIsRepacked(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l)
		f.add(all)
		deleting(2)(f)
		during := sync.OnceFunc(func() {
			equal(t, "an import into another segment", f.add(later), counts{1, 0, 0, 0})
			same(t, "a query of both", f.data(""), join(one, three, later))
			equal(t, "the repack is under way", exists(f.path(segment+".repack")), true)
		})
		must(f.Compact(t.Context(), maint.Options{Progress: func(int64, int64) { during() }}))
		same(t, "the segment", f.onDisk(segment), join(one, three))
	})
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func TestASnapshotHoldsStillBesideWriters(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l, "archive age", "4")
		f.add(one, two, later)
		snapshot := must(storage.Snapshot(f.dir))
		f.add(three)
		deleting(4)(f)
		f.repack()
		copied := crashdisk.New(crashdisk.Options{})
		defer copied.Close()
		for _, part := range snapshot.Parts {
			if !part.Mode.IsDir() {
				path, contents, file := copied.Path("dataset/"+part.Name), make([]byte, part.Size), must(part.Open())
				must(file.ReadAt(contents, 0))
				check(t, file.Close())
				check(t, disk.MkdirAll(filepath.Dir(path), 0o700))
				check(t, disk.ReplaceFile(path, contents, 0o600))
				check(t, disk.SetModTime(path, part.ModTime))
			}
		}
		check(t, snapshot.Release())
		pulled := open(t, copied.Path("dataset"))
		same(t, "the data", pulled.data(""), join(one, two, later))
		equal(t, "check", pulled.states(true), segment+": archive_age")
	})
}

func TestRandomWorkMatchesAModel(t *testing.T) {
	type datum struct {
		day, hour, level int
		seed             uint64
	}
	eachLayout(t, func(t *testing.T, l layout) {
		f, random := create(t, l), rand.New(rand.NewPCG(1, 2))
		if l.kind == "iseg" {
			f.configure("replace", "yes", "index", "level")
		}
		var model []datum
		for step := range 60 {
			switch level := 1 + random.IntN(4); random.IntN(8) {
			case 0:
				f.delete(fmt.Sprint("level:GRIB1,100,", level))
				model = slices.DeleteFunc(model, func(d datum) bool { return d.level == level })
			case 1:
				f.repack()
				equal(t, "check after a repack", f.states(false), "")
			case 2:
				equal(t, "a reindex loses data", must(f.Reindex(t.Context(), maint.Options{})).Damaged(), false)
			default:
				var input []byte
				for range 3 {
					d := datum{4 + random.IntN(2), random.IntN(3), 1 + random.IntN(4), random.Uint64N(2)}
					model = slices.DeleteFunc(model, func(old datum) bool { old.seed = d.seed; return old == d && l.kind == "iseg" })
					model, input = append(model, d), append(input, field(d.day, d.hour, d.level, d.seed)...)
				}
				f.add(input)
			}
			slices.SortStableFunc(model, func(a, b datum) int { return (a.day-b.day)*24 + a.hour - b.hour })
			var want []byte
			for _, d := range model {
				want = append(want, field(d.day, d.hour, d.level, d.seed)...)
			}
			if same(t, fmt.Sprint("step ", step), f.data(""), want); t.Failed() {
				return
			}
		}
	})
}
