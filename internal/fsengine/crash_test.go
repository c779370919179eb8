package fsengine

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// lifeOf is a store's whole life: creation, writes, syncs, index growth, a
// compaction while open, a reindex and a compaction while closed. After a crash the
// store must look as it did after some operation, no earlier than the last sync.
func lifeOf(t *testing.T, options Options, seed uint64, operations int) crashdisk.Workload {
	var states []picture
	var started, synced atomic.Int64 // indexes into states
	live := func(d *crashdisk.Disk, record bool) (err error) {
		started.Store(0)
		synced.Store(-1)
		clock, dir := newClock(), d.Path("store")
		options.clock, options.flushRows = clock.now, 24
		if err := Create(dir, options); err != nil {
			return err
		}
		synced.Store(0)
		changes := newMutator(seed, clock, 3000)
		session := func(compact bool) error {
			e, err := Open(dir, options)
			if err != nil {
				return err
			}
			for i := 0; i < operations && err == nil; i++ {
				if record && len(states) == 0 {
					states = append(states, pictureOf(t, e))
				}
				started.Add(1)
				if err = changes.step(e); record {
					states = append(states, pictureOf(t, e))
				}
				if err == nil && compact && i == operations/2 {
					_, err = e.Compact(background, maint.Options{})
				} else if err == nil && i%7 == 6 {
					if err = e.Sync(); err == nil {
						synced.Store(started.Load())
					}
				}
			}
			if closeErr := e.Close(); err != nil || closeErr != nil {
				return errors.Join(err, closeErr)
			}
			synced.Store(started.Load())
			return nil
		}
		if err := session(true); err != nil {
			return err
		} else if _, err := reindexStore(background, dir, options, maint.Options{}); err != nil {
			return err
		} else if err := session(false); err != nil {
			return err
		}
		_, err = compactStore(background, dir, options, maint.Options{})
		return err
	}
	must(t, live(memoryDisk(t, crashdisk.Options{}), true))
	return crashdisk.Workload{
		Seed: seed,
		Run: func(d *crashdisk.Disk) error {
			err := live(d, false)
			if errors.Is(err, syscall.EROFS) { // what a write after the failure gets
				return errors.Join(err, syscall.EIO, syscall.ENOSPC)
			}
			return err
		},
		Verify: func(image *crashdisk.Disk) error {
			from, dir := synced.Load(), image.Path("store")
			if _, err := disk.Stat(dir + "/fs.data"); from < 0 && errors.Is(err, fs.ErrNotExist) {
				return Create(dir, Options{})
			}
			seen, err := recoverStore(dir)
			if err != nil {
				return err
			}
			for _, state := range states[max(from, 0) : started.Load()+1] {
				if maps.Equal(state, seen) {
					return nil
				}
			}
			return fmt.Errorf("the store is in no state since operation %d: %w", from, seen.diff(states[max(from, 0)]))
		},
	}
}

// recoverStore returns what a reader and then a writer find, and checks that the store goes on working.
func recoverStore(dir string) (picture, error) {
	var seen [2]picture
	for i, options := range []Options{{ReadOnly: true}, {}} {
		e, err := Open(dir, options)
		if err != nil {
			return nil, err
		}
		if seen[i], err = photograph(e); err == nil && options.ReadOnly {
			err = clean(dir)
		} else if err == nil {
			err = e.PutBytes(tree.Root, "after the crash", &tree.NewFile{}, []byte("x"), nil)
		}
		if err = errors.Join(err, e.Close()); err != nil {
			return nil, err
		}
	}
	return seen[1], errors.Join(seen[0].diff(seen[1]), clean(dir))
}

// SEQFS_CRASH_STATES sets the length of a long run.
func TestPowerLossAtEveryStep(t *testing.T) {
	want := 5000
	if text := os.Getenv("SEQFS_CRASH_STATES"); text != "" {
		var err error
		want, err = strconv.Atoi(text)
		must(t, err)
	}
	total := 0
	for seed := uint64(0); total < want; seed++ {
		for name, options := range variants {
			life := lifeOf(t, options, seed, 30)
			life.Images = 6
			states, err := life.Crash()
			if total += states; err != nil {
				t.Fatalf("%s, seed %d: %v", name, seed, err)
			}
		}
	}
	t.Logf("%d crash states", total)
}

func TestDiskErrorAtEveryStep(t *testing.T) {
	for _, name := range []string{"hashed", "append"} {
		life := lifeOf(t, variants[name], 3, 14)
		life.Images = 1
		states, err := life.Fail()
		must(t, err)
		t.Logf("%s: %d states", name, states)
	}
}

func TestCrashTestNoticesAMissingSync(t *testing.T) {
	for _, skipped := range []string{"store/fs.data", "store/fs.new/fs.data", "store"} {
		life := lifeOf(t, Options{}, 1, 30)
		life.Options.IgnoreSync = func(step crashdisk.Step) bool { return step.Path == skipped }
		if _, err := life.Crash(); err == nil {
			t.Errorf("no crash lost anything without the syncs of %s", skipped)
		}
	}
}

func TestRepairSurvivesCrashesAndErrors(t *testing.T) {
	var want picture
	work := crashdisk.Workload{
		Setup: func(d *crashdisk.Disk) error {
			dir := d.Path("store")
			want = fillSmallStore(t, dir, Options{})
			damageText(t, dir, "contents of beta")
			delete(want, "docs/beta")
			return nil
		},
		Run: func(d *crashdisk.Disk) error {
			_, err := Repair(background, d.Path("store"), maint.Options{})
			return err
		},
		Verify: func(image *crashdisk.Disk) error {
			dir := image.Path("store")
			if _, err := Repair(background, dir, maint.Options{}); err != nil {
				return err
			}
			seen, err := recoverStore(dir)
			if err != nil {
				return err
			}
			entries, err := disk.ReadDir(dir)
			for _, entry := range entries {
				if strings.HasPrefix(entry.Name, "fs.data.damaged-") {
					return seen.diff(want)
				}
			}
			return errors.Join(err, errors.New("the damaged original is gone"))
		},
	}
	_, err := work.Crash()
	must(t, err)
	work.Images = 2
	_, err = work.Fail()
	must(t, err)
}

func TestFailedSyncTurnsTheStoreReadOnly(t *testing.T) {
	d := memoryDisk(t, crashdisk.Options{})
	e := create(t, d.Path("store"), Options{})
	put(t, e, "kept", []byte("one"))
	must(t, e.Sync())
	put(t, e, "doubtful", []byte("two"))
	d.Inject(crashdisk.Fault{Step: d.Steps() + 1, Err: syscall.EIO, Lasting: true})
	if err := e.Sync(); !errors.Is(err, syscall.EIO) {
		t.Fatalf("sync: %v", err)
	}
	d.Inject(crashdisk.Fault{})
	if _, err := e.Create(tree.Root, "more", tree.NewFile{}); !errors.Is(err, syscall.EROFS) || !strings.Contains(err.Error(), "input/output error") {
		t.Errorf("a write after the failure: %v", err)
	}
	if usage, _ := e.Usage(); usage.Failure == "" || e.Sync() == nil {
		t.Error("the failure was forgotten")
	}
	if contents, err := e.AppendContents(nil, tree.Root, "kept"); err != nil || string(contents) != "one" {
		t.Errorf("reading after the failure: %q, %v", contents, err)
	}
}

func TestFullDiskStillDeletesAndThenCompacts(t *testing.T) {
	dir := memoryDisk(t, crashdisk.Options{Capacity: 8 << 20}).Path("store")
	e := create(t, dir, Options{})
	count := 0
	for ; ; count++ {
		if err := e.PutBytes(tree.Root, strconv.Itoa(count), &tree.NewFile{}, noise(uint64(count), 3000), nil); errors.Is(err, syscall.ENOSPC) {
			break
		} else if err != nil {
			t.Fatal(err)
		}
	}
	want := pictureOf(t, e)
	if _, err := e.Compact(background, maint.Options{}); !errors.Is(err, syscall.ENOSPC) || count < 2400 {
		t.Fatalf("compacting %d files on a full disk: %v", count, err)
	}
	must(t, e.Close())
	e = reopen(t, dir, Options{})
	must(t, pictureOf(t, e).diff(want))
	for i := 2; i < count; i++ {
		must(t, e.Remove(tree.Root, strconv.Itoa(i)))
	}
	_, err := e.Compact(background, maint.Options{})
	must(t, err)
	put(t, e, "room again", noise(0, 4<<20))
	must(t, e.Close())
	checkClean(t, dir)
}
