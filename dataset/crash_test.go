package dataset_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
)

// act is one call that changes one segment, so that a crash leaves the data as they
// were before it or after it.
type act struct {
	do    func(d *crashdisk.Disk) error
	after []byte
}

func on(d *crashdisk.Disk, now time.Time) (*dataset.Dataset, error) {
	return dataset.Open(d.Path("dataset"), dataset.Options{Now: func() time.Time { return now }})
}

// early is a day on which nothing is past the archive age.
var early = today.AddDate(0, 0, -5)

func calling(now time.Time, call func(*dataset.Dataset) error) func(*crashdisk.Disk) error {
	return func(d *crashdisk.Disk) error {
		opened, err := on(d, now)
		if err != nil {
			return err
		}
		return call(opened)
	}
}

func importing(messages ...[]byte) func(*crashdisk.Disk) error {
	return func(d *crashdisk.Disk) error {
		source := crashdisk.New(crashdisk.Options{})
		defer source.Close()
		must(0, disk.ReplaceFile(source.Path("in"), join(messages...), 0o600))
		return calling(early, func(opened *dataset.Dataset) error {
			report, err := opened.Import(context.Background(), []string{source.Path("in")}, dataset.ImportOptions{})
			if err == nil && report.Imported+report.Replaced != int64(len(messages)) {
				return fmt.Errorf("the import reports %+v", report)
			}
			return err
		})(d)
	}
}

func removing(query string) func(*crashdisk.Disk) error {
	return calling(early, func(opened *dataset.Dataset) error {
		_, err := opened.Delete(context.Background(), query, dataset.DeleteOptions{})
		return err
	})
}

func repacking(now time.Time) func(*crashdisk.Disk) error {
	return calling(now, func(opened *dataset.Dataset) error {
		report, err := opened.Compact(context.Background(), maint.Options{})
		if err == nil && report.Damaged() {
			return fmt.Errorf("the repack reports %+v", report.Findings)
		}
		return err
	})
}

var stories = map[string][]act{
	"import": {{importing(two), two}, {importing(one, three), all}},
	"repack": {{importing(one, two, three), all}, {removing("level:GRIB1,100,2"), join(one, three)}, {repacking(early), join(one, three)},
		{removing(""), nil}, {repacking(early), nil}},
	"archive": {{importing(one, three), join(one, three)}, {repacking(today), join(one, three)}, {importing(two), all}, {repacking(today), all}},
}

func crashWorkload(l layout, acts []act) crashdisk.Workload {
	var promised, tried []byte
	return crashdisk.Workload{
		Images: 3,
		Setup: func(d *crashdisk.Disk) error {
			promised, tried = nil, nil
			return dataset.Create(d.Path("dataset"), l.settings("archive age", "2"))
		},
		Run: func(d *crashdisk.Disk) error {
			for _, act := range acts {
				tried = act.after
				if err := act.do(d); err != nil {
					return err
				}
				promised = act.after
			}
			return nil
		},
		Verify: func(image *crashdisk.Disk) error { return survives(image, promised, tried) },
	}
}

// survives holds an image to one of two states, with no damage, and then goes on using it.
func survives(image *crashdisk.Disk, allowed ...[]byte) error {
	ctx := context.Background()
	opened, err := on(image, today)
	if err != nil {
		return err
	}
	var before, after bytes.Buffer
	if err := opened.WriteData(ctx, "", &before); err != nil {
		return err
	}
	if !slices.ContainsFunc(allowed, func(data []byte) bool { return bytes.Equal(data, before.Bytes()) }) {
		return fmt.Errorf("it holds %d messages, which is neither the old state nor the new", int64(before.Len())/fieldSize)
	}
	if report, err := opened.Check(ctx, maint.Options{Accurate: true}); err != nil || report.Damaged() {
		return errors.Join(err, fmt.Errorf("the check finds %+v", report.Findings))
	}
	last := field(5, 23, 9)
	if err := errors.Join(importing(last)(image), repacking(today)(image), opened.WriteData(ctx, "", &after)); err != nil {
		return err
	}
	if !bytes.Equal(after.Bytes(), join(before.Bytes(), last)) {
		return errors.New("an import and a repack changed the other data")
	}
	if report, err := opened.Check(ctx, maint.Options{Accurate: true}); err != nil || len(report.Findings) > 0 {
		return errors.Join(err, fmt.Errorf("the check after a repack finds %+v", report.Findings))
	}
	return nil
}

func TestCrashAtEveryStep(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		for name, acts := range stories {
			states, err := crashWorkload(l, acts).Crash()
			if err != nil || states < 50 {
				t.Errorf("%s, after %d states: %v", name, states, err)
			}
		}
	})
}

func TestFailureAtEveryStep(t *testing.T) {
	for _, l := range []layout{layouts[0], layouts[3]} {
		t.Run(l.String(), func(t *testing.T) {
			t.Parallel()
			workload := crashWorkload(l, []act{{importing(two), two}, {importing(one), join(one, two)}, {repacking(early), join(one, two)}})
			workload.Images = 1
			_, err := workload.Fail()
			check(t, err)
		})
	}
}

func TestCrashTestNoticesAMissingSync(t *testing.T) {
	workload := crashWorkload(layouts[0], stories["import"])
	workload.Options.IgnoreSync = func(step crashdisk.Step) bool { return step.Path == "dataset/"+segment }
	if _, err := workload.Crash(); err == nil {
		t.Error("data that were never synced survived every crash")
	}
}
