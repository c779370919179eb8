package workloads

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/fsys"
)

const (
	followed      = "beside three readers"
	lockWaits     = "lock waits seen"
	readersLocks  = "locks held by readers"
	commandMemory = "memory of ls --follow"
	mountMemory   = "memory of the mount"
)

// follower starts a reader of an empty store. finish waits until it has seen g's files.
type follower func(t *harness.Trial, g generated, store string) (finish func())

// appendFiles fills a store. The readers come first and leave last, so that any lock
// that they keep is in the writer's way, and is still there to be counted.
func appendFiles(t *harness.Trial, followers ...follower) {
	g, store := appended(t.Files), t.Path("store")
	t.Run("filesys", "create", "--type", "append", store)
	var finishes []func()
	for _, follow := range followers {
		finishes = append(finishes, follow(t, g, store))
	}

	locks, waits := watchLocks(t.Env, store), 0
	stopWatching := inBackground(t, func(ctx context.Context) error {
		for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
			_, waiting, err := locks.count()
			if waits += waiting; err != nil {
				return err
			}
		}
		return nil
	})
	t.Time("write", func() {
		f := filler{env: t.Env, store: closeAtEnd(t.Env, harness.Must(fsys.Open(store, fsys.Options{})))}
		g.fill(f.add)
		t.Check(f.store.Close())
	})
	stopWatching()
	held, _, err := locks.count()
	t.Check(err)
	t.Record(lockWaits, harness.Count, float64(waits))
	t.Record(readersLocks, harness.Count, float64(held))
	for _, finish := range finishes {
		finish()
	}
	didLeave(t, g, store)
}

// inBackground runs work until stop is called or the trial ends.
func inBackground(t *harness.Trial, work func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	outcome := make(chan error, 1)
	go func() { outcome <- work(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-outcome; !errors.Is(err, context.Canceled) {
			t.Check(err)
		}
	})
	t.Cleanup(stop)
	return stop
}

func awaitCount(t *harness.Trial, reader string, seen *atomic.Int64, want int) {
	t.Await(reader+" to see every file", func() bool { return int(seen.Load()) >= want })
	expect(t, "files through "+reader, int(seen.Load()), want)
}

func followWithLibrary(t *harness.Trial, g generated, store string) func() {
	opened := readStore(t.Env, store)
	var seen atomic.Int64
	stop := inBackground(t, func(ctx context.Context) error {
		return opened.Follow(ctx, time.Time{}, func(fsys.Item) error {
			seen.Add(1)
			return nil
		})
	})
	return func() {
		awaitCount(t, "the library", &seen, g.files)
		stop()
	}
}

type lineCounter struct{ atomic.Int64 }

func (c *lineCounter) Write(p []byte) (int, error) {
	c.Add(int64(bytes.Count(p, []byte{'\n'})))
	return len(p), nil
}

func followWithCommand(t *harness.Trial, g generated, store string) func() {
	var lines lineCounter
	list := t.Command("filesys", "ls", "--since", "2000-01-01", "--follow", store)
	list.Stdout = &lines
	memory := t.WatchMemory(t.Start(list).PID)
	return func() {
		awaitCount(t, "ls --follow", &lines.Int64, g.files)
		t.Record(commandMemory, harness.Bytes, memory.Peak())
	}
}

// followWithMount reads the last file of each directory as it arrives; reading all of
// them through the kernel could not keep up.
func followWithMount(t *harness.Trial, g generated, store string) func() {
	m := t.MountSeqfs(store, "--ro")
	memory := m.WatchMemory()
	directories := (g.files-1)/filesPerDirectory + 1
	var seen atomic.Int64
	stop := inBackground(t, func(ctx context.Context) error {
		for dir := directories - 1; dir >= 0 && ctx.Err() == nil; {
			i := dir * filesPerDirectory
			data, err := os.ReadFile(filepath.Join(m.Dir, g.path(i)))
			switch {
			case errors.Is(err, fs.ErrNotExist):
				time.Sleep(10 * time.Millisecond)
			case err != nil:
				return err
			case !bytes.Equal(data, contents(i, g.size)):
				return fmt.Errorf("%s is not whole on the mount", g.path(i))
			default:
				seen.Add(1)
				dir--
			}
		}
		return nil
	})
	return func() {
		awaitCount(t, "the mount", &seen, directories)
		stop()
		t.Record(mountMemory, harness.Bytes, memory.Peak())
	}
}

// lockWatch holds the names that /proc/locks has for a store's files.
type lockWatch []string

func watchLocks(e *harness.Env, store string) (files lockWatch) {
	for _, name := range []string{"fs.lock", "fs.data"} {
		var stat unix.Stat_t
		e.Check(unix.Stat(filepath.Join(store, name), &stat))
		files = append(files, fmt.Sprintf(" %02x:%02x:%d ", unix.Major(stat.Dev), unix.Minor(stat.Dev), stat.Ino))
	}
	return files
}

func (w lockWatch) count() (held, waiting int, err error) {
	table, err := os.ReadFile("/proc/locks")
	for line := range strings.Lines(string(table)) {
		for _, file := range w {
			switch {
			case !strings.Contains(line, file):
			case strings.Contains(line, "->"):
				waiting++
			default:
				held++
			}
		}
	}
	return held, waiting, err
}
