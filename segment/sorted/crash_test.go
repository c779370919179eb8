package sorted

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
)

// recovers demands that a segment open by itself in an allowed state, pass its
// check, and take a change that lasts.
func recovers(t *testing.T, image *crashdisk.Disk, allowed []contents) error {
	dir := image.Path("segment")
	s, err := Open(dir, writing)
	if err != nil {
		return err
	}
	defer s.Close()
	got, err := readAll(s)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(allowed, func(state contents) bool { return maps.Equal(state, got) }) {
		return fmt.Errorf("the segment holds %v, want one of %q", got, allowed)
	}
	if err := errors.Join(checkSound(t, dir), s.Put([]byte("later"), nil), s.Sync()); err != nil {
		return err
	}
	again := image.Crash(crashdisk.LoseAll)
	defer again.Close()
	got["later"] = ""
	if later, err := readDir(again.Path("segment")); err != nil || !maps.Equal(later, got) {
		return errors.Join(fmt.Errorf("after a second crash it holds %v, want %v", later, got), err)
	}
	return nil
}

// changing makes a segment and then puts, deletes, syncs, compacts and loads in bulk.
func changing(t *testing.T, seed uint64, operations int) crashdisk.Workload {
	var allowed []contents // the last state that was promised, and all since
	run := func(d *crashdisk.Disk) (err error) {
		allowed = []contents{{}}
		random, options := rand.New(rand.NewPCG(seed, 2)), writing
		options.CompactAtKeys = 5
		s, err := Open(d.Path("segment"), options)
		if err != nil {
			return err
		}
		promise := func(err error) error {
			if err == nil {
				allowed = allowed[len(allowed)-1:]
			}
			return err
		}
		for i := 0; i < operations && err == nil; i++ {
			key, value := numbered(random.IntN(8)), randomValue(random)
			next := maps.Clone(allowed[len(allowed)-1])
			allowed = append(allowed, next)
			switch n := random.IntN(10); {
			case i == operations/2:
				next[key], next["z"] = value, value
				var bulk *BulkWriter
				if bulk, err = s.BulkWriter(); err == nil {
					err = promise(errors.Join(bulk.Put([]byte(key), []byte(value)), bulk.Put([]byte("z"), []byte(value)), bulk.Commit(t.Context())))
				}
			case n < 6:
				next[key] = value
				err = s.Put([]byte(key), []byte(value))
			case n < 8:
				delete(next, key)
				err = s.Delete([]byte(key))
			default:
				err = promise(s.Sync())
			}
		}
		return promise(errors.Join(err, s.Close()))
	}
	return crashdisk.Workload{Seed: seed, Images: 6, Run: run,
		Verify: func(image *crashdisk.Disk) error { return recovers(t, image, allowed) }}
}

func TestCrashAtEveryStep(t *testing.T) {
	total := 0
	for seed := range seeds(4) {
		states, err := changing(t, seed, 30).Crash()
		if total += states; err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
	if t.Log(total, "states"); total < 1000 {
		t.Errorf("only %d states were verified", total)
	}
}

func TestFailureAtEveryStep(t *testing.T) {
	for seed := range seeds(1) {
		workload := changing(t, seed, 20)
		workload.Images = 3
		states, err := workload.Fail()
		if t.Log(states, "states"); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func TestCrashTestMissesNoSync(t *testing.T) {
	for _, suffix := range []string{".delta", ".table.tmp", ".index", ".bloom", "segment"} {
		workload := changing(t, 0, 30)
		workload.Options.IgnoreSync = func(step crashdisk.Step) bool { return strings.HasSuffix(step.Path, suffix) }
		if _, err := workload.Crash(); err == nil {
			t.Errorf("the test passes with no sync of %s", suffix)
		}
	}
}

// However a job ends, doing it again saves the same keys.
func TestCrashAndFailureInMaintenance(t *testing.T) {
	for name, job := range map[string]func(dir string) (maint.Report, error){
		"reindex": func(dir string) (maint.Report, error) { return Reindex(t.Context(), dir, maint.Options{}) },
		"repair":  func(dir string) (maint.Report, error) { return Repair(t.Context(), dir, maint.Options{}) },
		"compact": func(dir string) (maint.Report, error) { return Compact(t.Context(), dir, maint.Options{}) },
	} {
		var want contents
		workload := crashdisk.Workload{
			Images: 3,
			Setup: func(d *crashdisk.Disk) error {
				want = fill(t, d.Path("segment"))
				switch name {
				case "reindex":
					return disk.Remove(d.Path("segment/000002.bloom"))
				case "repair":
					delete(want, "large")
					flipText(t, d.Path("segment/sorted.table"), "LLLL")
				}
				return nil
			},
			Run: func(d *crashdisk.Disk) error {
				_, err := job(d.Path("segment"))
				return err
			},
			Verify: func(image *crashdisk.Disk) error {
				if name != "compact" {
					if _, err := job(image.Path("segment")); err != nil {
						return err
					}
				}
				return recovers(t, image, []contents{want})
			},
		}
		_, crashErr := workload.Crash()
		if _, err := workload.Fail(); errors.Join(crashErr, err) != nil {
			t.Errorf("%s: %v", name, errors.Join(crashErr, err))
		}
	}
}
