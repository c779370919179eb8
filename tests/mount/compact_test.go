package mount_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/testkit"
)

// repeat runs a step over and over, until stop is called or the step fails. await
// returns once it has run a few more times.
func repeat(t *testing.T, step func(round int) error) (await, stop func()) {
	var rounds atomic.Int64
	var stopped atomic.Bool
	var running sync.WaitGroup
	running.Go(func() {
		for !stopped.Load() {
			if err := step(int(rounds.Load())); err != nil {
				t.Error(err)
				return
			}
			rounds.Add(1)
		}
	})
	stop = func() {
		stopped.Store(true)
		running.Wait()
	}
	t.Cleanup(stop)
	return func() {
		goal := rounds.Load() + 20
		testkit.Eventually(t, "the load to go on", func() bool { return t.Failed() || rounds.Load() >= goal })
	}, stop
}

func TestCompactionWhileMounted(t *testing.T) {
	t.Parallel()
	m := mountNew(t, "hashed")
	shell(t, m.Dir, `cp -a "$1" tree; head -c 30M /dev/zero >dead; rm dead; mkdir new`, sampleTree(t))
	before := identity(t, m.Path("tree"))
	expect(t, "there are dead bytes", m.Status().Dead >= 30<<20, true)

	// Two files stay open throughout, one of them with no name.
	want, random := noise(1, 1<<20), rand.New(rand.NewPCG(1, 1))
	var files []*os.File
	for _, name := range []string{"named", "removed"} {
		must(t, os.WriteFile(m.Path(name), want, 0o644))
		files = append(files, open(t, m.Path(name), os.O_RDWR))
	}
	must(t, os.Remove(m.Path("removed")))
	awaitEdits, stopEdits := repeat(t, func(round int) error {
		patch, at, from, got := noise(round, 1000), random.IntN(len(want)-1000), random.IntN(len(want)-9000), make([]byte, 9000)
		copy(want[at:], patch)
		for _, file := range files {
			if _, err := file.WriteAt(patch, int64(at)); err != nil {
				return err
			}
			_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) // so that the read reaches the store
			if _, err := file.ReadAt(got, int64(from)); err != nil || !bytes.Equal(got, want[from:from+len(got)]) {
				return fmt.Errorf("%s does not hold what was written, at %d: %w", file.Name(), from, err)
			}
		}
		return nil
	})
	made := 0
	awaitFiles, stopFiles := repeat(t, func(round int) error {
		made = round + 1
		return os.WriteFile(m.Path("new", fmt.Sprint(round)), noise(round, 500), 0o644)
	})
	for range 3 {
		awaitEdits()
		awaitFiles()
		testkit.Run(t, "filesys", "compact", m.Store)
	}
	awaitEdits()
	stopEdits()
	stopFiles()
	for _, file := range files {
		must(t, file.Close())
	}
	expect(t, "the dead bytes are gone", m.Status().Dead < 30<<20, true)
	remountUnchanged(t, m)
	expectSameLines(t, "the old files", identity(t, m.Path("tree")), before)
	expect(t, "the edited file is as written", read(t, m.Path("named")) == string(want), true)
	for number := range made {
		expect(t, "a new file is as written", read(t, m.Path("new", fmt.Sprint(number))) == string(noise(number, 500)), true)
	}
}

func TestCompactionOfAMountedStoreToAnother(t *testing.T) {
	t.Parallel()
	m, dir := mountNew(t, "hashed"), scratch(t)
	shell(t, dir, `
		cp -a "$3" "$2/tree"
		refused "inside the store's own mount" filesys compact --to "$2/copy" "$1"
		filesys compact --dry-run --to copy "$1"; [[ ! -e copy ]]
		filesys compact --to copy "$1"
		seqfs mount --create copy mnt`, m.Store, m.Dir, sampleTree(t))
	expectSameLines(t, "the copy", identity(t, filepath.Join(dir, "mnt")), identity(t, m.Dir))
}
