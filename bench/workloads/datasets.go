package workloads

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/internal/dataset/specimen"
)

const (
	gribCopy     = "grib_copy"
	fewSegments  = "100 segments"
	manySegments = "10,000 segments"
	mountTime    = "mount"
	oneDayQuery  = "one-day query"
	oneDayRead   = "one day through the mount"
)

func datasetSuite() []harness.Workload {
	return []harness.Workload{{
		Name:    "dataset/import",
		Title:   "Import 100,000 small GRIB messages over 100 days into iseg, durably, beside only splitting them by day",
		Rounds:  3,
		Setup:   setUpDatasetImport,
		Targets: []harness.Target{harness.Beats(elapsed, seqfs, 8, gribCopy), harness.AtMost(harness.Memory, seqfs, 256*harness.MiB)},
	}, {
		Name:    "dataset/import-large",
		Title:   "Import two million small GRIB messages over 100 days into iseg",
		Rounds:  1,
		Setup:   setUpLargeImport,
		Targets: []harness.Target{harness.AtMost(harness.Memory, seqfs, 256*harness.MiB)},
	}, {
		Name:    "dataset/read",
		Title:   "Read a clean segment of 512 MiB through a mount",
		Rounds:  5,
		Setup:   setUpSegmentRead,
		Targets: []harness.Target{harness.Beats(cat, seqfs, 1, bindfs)},
	}, {
		Name:   "dataset/scale",
		Title:  "Mount an iseg dataset, and query one day of it",
		Rounds: 9,
		Setup:  setUpDatasetScale,
		Targets: []harness.Target{harness.Within(mountTime, manySegments, 1.25, fewSegments),
			harness.Within(oneDayQuery, manySegments, 1.25, fewSegments), harness.Within(oneDayRead, manySegments, 1.25, fewSegments)},
	}}
}

var firstDay = time.Date(1998, 1, 1, 0, 0, 0, 0, time.UTC)

// gribFixture is a file of messages that all differ, a day after another.
func gribFixture(e *harness.Env, days, perDay, values int) string {
	return e.Fixture(fmt.Sprintf("grib-%d-%d-%d", days, perDay, values), func(path string) {
		file := harness.Must(os.Create(path))
		defer file.Close()
		buffered := bufio.NewWriter(file)
		for i := range days * perDay {
			n := i % perDay
			at := firstDay.AddDate(0, 0, i/perDay).Add(time.Duration(n*4/perDay) * 6 * time.Hour)
			harness.Must(buffered.Write(specimen.Field{Time: at, Parameter: 130 + n%25, Level: 1 + n%max(1, perDay/4)/25, Values: values, Seed: uint64(i)}.GRIB1()))
		}
		e.Check(buffered.Flush())
	})
}

func createDataset(e *harness.Env, path string) {
	e.Run("filesys", "create", "--type", "iseg", "--format", "grib", "--step", "daily", "--index", "origin,reftime", path)
}

func datasetFixture(e *harness.Env, days, perDay, values int) string {
	input := gribFixture(e, days, perDay, values)
	return e.Fixture("iseg-"+filepath.Base(input), func(path string) {
		createDataset(e, path)
		e.Run("filesys", "import", path, input)
	})
}

// didSplit digests the files of all days, in order.
func didSplit(t *harness.Trial, pattern string) {
	days := harness.Must(filepath.Glob(pattern))
	t.Did("wrote %d days: %v", len(days), t.Drain(t.Command("cat", days...)))
}

func importSide(input string) harness.Side {
	return harness.Side{Name: seqfs, Run: func(t *harness.Trial) {
		store := t.Path("dataset")
		t.Warm(input)
		var peak float64
		t.Time(elapsed, func() {
			createDataset(t.Env, store)
			peak = t.Start(t.Command("filesys", "import", store, input)).Wait()
		})
		t.Record(harness.Memory, harness.Bytes, peak)
		didSplit(t, filepath.Join(store, "*", "*.grib"))
	}}
}

func setUpDatasetImport(e *harness.Env) []harness.Side {
	input := gribFixture(e, harness.Pick(e, 3, 100), harness.Pick(e, 100, 1000), 64)
	return []harness.Side{importSide(input), {Name: gribCopy, Run: func(t *harness.Trial) {
		dir := t.Dir("split")
		t.Warm(input)
		t.Time(elapsed, func() { t.Run("grib_copy", input, filepath.Join(dir, "[dataDate].grib")) })
		didSplit(t, filepath.Join(dir, "*.grib"))
	}}}
}

func setUpLargeImport(e *harness.Env) []harness.Side {
	return []harness.Side{importSide(gribFixture(e, harness.Pick(e, 2, 100), harness.Pick(e, 100, 20000), 64))}
}

func setUpSegmentRead(e *harness.Env) []harness.Side {
	store := datasetFixture(e, 1, harness.Pick(e, 100, 2700), harness.Pick(e, 1000, 100000))
	side := func(name string, mount mounter) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			t.Warm(store)
			segment := filepath.Join(mount(t.Env).Dir, "1998", "01-01.grib")
			t.Time(cat, func() { t.Run("dd", "status=none", "bs=128K", "if="+segment, "of=/dev/null") })
			t.Did("read %v", t.Drain(t.Command("cat", segment)))
		}}
	}
	return []harness.Side{side(seqfs, seqfsMounter(store)), side(bindfs, bindfsMounter(store))}
}

func setUpDatasetScale(e *harness.Env) []harness.Side {
	const query = "reftime:=1998-01-02"
	side := func(name string, days int) harness.Side {
		store := datasetFixture(e, days, 100, 64)
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			var mount *harness.Mount
			var queried, read []byte
			t.Time(oneDayQuery, func() { queried = t.Run("filesys", "query", "--data", store, query) })
			t.Time(mountTime, func() { mount = t.MountSeqfs(store) })
			t.Time(oneDayRead, func() { read = t.Run("cat", filepath.Join(mount.Dir, ".seqfs", "query", query)) })
			t.Did("found %d bytes, the same both ways: %t", len(queried), bytes.Equal(queried, read))
		}}
	}
	return []harness.Side{side(manySegments, harness.Pick(e, 20, 10000)), side(fewSegments, harness.Pick(e, 2, 100))}
}
