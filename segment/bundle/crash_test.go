package bundle

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
)

// lifeCycle exports twice, deletes twice, combines, merges, and removes the old bundles.
func lifeCycle(t *testing.T, seed uint64) crashdisk.Workload {
	first, second := files{"a": "old", "large": noise(40_000)}, files{"a": "new", "b": "2"}
	var doomed []string
	for i := range 9 { // more tombstones than fit a sector
		doomed = append(doomed, fmt.Sprint("doomed", i))
		first[doomed[i]] = "x"
	}
	firstDir, secondDir := makeDir(t, first), makeDir(t, second)
	var before, after files
	var eachAlone bool // the step is atomic for each path, not for all together
	run := func(d *crashdisk.Disk) (err error) {
		before, after = files{}, files{}
		folder := d.Path("bundles")
		var bundles []string
		step := func(alone bool, change func(), work func() error) {
			if err == nil {
				change()
				eachAlone = alone
				err = work()
			}
			if err == nil {
				before = maps.Clone(after)
			}
		}
		export := func(dir string, adds files) {
			step(false, func() { maps.Copy(after, adds) }, func() error {
				paths, err := (&Exporter{Source: dir, Output: folder, Compress: seed%2 == 1}).Commit(t.Context())
				bundles = append(bundles, paths...)
				return err
			})
		}
		remove := func(paths ...string) {
			step(true, func() {
				for _, path := range paths {
					delete(after, path)
				}
			}, func() error { return Delete(bundles[len(bundles)-1], paths...) })
		}
		export(firstDir, first)
		export(secondDir, second)
		remove(doomed...)
		remove("b")
		for _, join := range []func(context.Context, string, []string, JoinOptions) (Joined, error){Combine, Merge} {
			step(false, func() {}, func() error {
				joined, err := join(t.Context(), folder, bundles, JoinOptions{})
				for i := 0; i < len(bundles) && err == nil; i++ {
					err = disk.Remove(bundles[i])
				}
				bundles = []string{joined.Path}
				return err
			})
		}
		remove("a")
		return err
	}
	verify := func(image *crashdisk.Disk) error {
		folder := image.Path("bundles")
		got, err := readPath(folder)
		if errors.Is(err, fs.ErrNotExist) && len(before) == 0 {
			return nil
		} else if err = errors.Join(err, checkSound(t, folder)); err != nil {
			return err
		}
		if !maps.Equal(got, before) && !maps.Equal(got, after) && (!eachAlone || !within(after, got) || !within(got, before)) {
			return fmt.Errorf("the folder shows %v, want %v or %v", got, before, after)
		}
		// A torn end must not stand in the way of later tombstones.
		if paths, _ := bundlefile.Paths(folder); len(paths) > 0 {
			err = Delete(paths[len(paths)-1], "large")
			delete(got, "large")
			if later, readErr := readPath(folder); err != nil || readErr != nil || !maps.Equal(later, got) {
				return errors.Join(fmt.Errorf("after one more deletion the folder shows %v, want %v", later, got), err, readErr)
			}
		}
		return nil
	}
	return crashdisk.Workload{Seed: seed, Run: run, Verify: verify}
}

func within(some, all files) bool {
	for path, contents := range some {
		if other, ok := all[path]; !ok || other != contents {
			return false
		}
	}
	return true
}

func TestCrashAtEveryStep(t *testing.T) {
	for seed := range seeds(2) {
		workload := lifeCycle(t, seed)
		workload.Images = 12
		if states, err := workload.Crash(); err != nil || states < 300 {
			t.Fatalf("seed %d, after %d states: %v", seed, states, err)
		}
	}
}

func TestFailureAtEveryStep(t *testing.T) {
	if states, err := lifeCycle(t, 0).Fail(); err != nil || states < 300 {
		t.Fatalf("after %d states: %v", states, err)
	}
}

func TestCrashTestMissesNoSync(t *testing.T) {
	for name, ignore := range map[string]func(crashdisk.Step) bool{
		"a new bundle": func(step crashdisk.Step) bool { return strings.Contains(step.Path, ".tmp") },
		"a tombstone":  func(step crashdisk.Step) bool { return strings.HasSuffix(step.Path, ".bundle") },
		"the folder":   func(step crashdisk.Step) bool { return step.Path == "bundles" },
	} {
		workload := lifeCycle(t, 0)
		workload.Options.IgnoreSync = ignore
		if _, err := workload.Crash(); err == nil {
			t.Errorf("the test passes with no sync of %s", name)
		}
	}
}

func TestExportSweepsUpAfterADeadOne(t *testing.T) {
	d := crashdisk.New(crashdisk.Options{})
	defer d.Close()
	var died *crashdisk.Disk
	d.OnStep(func(step crashdisk.Step) {
		if step.Op == crashdisk.Rename {
			died = d.Kill()
		}
	})
	add(t, d.Path("bundles"), files{"a": "1"})
	defer died.Close()
	add(t, died.Path("bundles"), files{"b": "2"})
	if left, err := disk.ReadDir(died.Path("bundles")); len(left) != 1 {
		t.Errorf("the folder holds %v (%v)", left, err)
	}
}
