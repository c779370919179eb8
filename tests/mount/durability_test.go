package mount_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/testkit"
)

// neverSync leaves durability to the step under test.
const neverSync = "--sync-interval=1h"

func TestEndingsLoseNothing(t *testing.T) {
	testkit.NeedTool(t, "fusermount3")
	t.Parallel()
	source := sampleTree(t)
	command := func(text string) func(*testing.T, *testkit.Mounted) {
		return func(t *testing.T, m *testkit.Mounted) { shell(t, "/", text+` "$1"`, m.Dir) }
	}
	signal := func(signal unix.Signal) func(*testing.T, *testkit.Mounted) {
		return func(_ *testing.T, m *testkit.Mounted) { m.Signal(signal) }
	}
	for name, end := range map[string]func(*testing.T, *testkit.Mounted){
		"umount": command("umount"), "fusermount3": command("fusermount3 -u"),
		"SIGTERM": signal(unix.SIGTERM), "SIGINT": signal(unix.SIGINT), "SIGHUP": signal(unix.SIGHUP),
	} {
		t.Run(name, func(t *testing.T) {
			m := mountNew(t, "hashed", neverSync)
			shell(t, m.Dir, `cp -a "$1/." .`, source)
			end(t, m)
			m.Start()
			expectSameLines(t, "the tree", manifest(t, m.Dir), manifest(t, source))
		})
	}
}

func TestEndingKeepsWhatOpenFilesWrote(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*testing.T, *testkit.Mounted){
		"SIGTERM": func(_ *testing.T, m *testkit.Mounted) { m.Signal(unix.SIGTERM) },
		"force": func(t *testing.T, m *testkit.Mounted) {
			shell(t, "/", `refused "is in use, and stays mounted" seqfs unmount "$1"; ls "$1/open"; seqfs unmount --force "$1"`, m.Dir)
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := mountNew(t, "hashed", neverSync)
			file := open(t, m.Path("open"), os.O_WRONLY|os.O_CREATE)
			_, err := file.WriteString("written")
			must(t, err)
			mapped := mapNew(t, m.Path("mapped"), 6)
			defer unix.Munmap(mapped) //nolint:errcheck // its mount has gone
			copy(mapped, "mapped")
			end(t, m)
			if _, err := file.WriteString("late"); err == nil {
				t.Error("a write after the end was accepted")
			}
			expect(t, "stored", testkit.Run(t, "filesys", "cat", m.Store, "open", "mapped"), "writtenmapped")
		})
	}
}

// TestNextOpenerWaits stops the daemon, so that it still has the store when its mount has gone.
func TestNextOpenerWaits(t *testing.T) {
	testkit.NeedRoot(t)
	t.Parallel()
	for name, opener := range map[string]string{
		"reader": `filesys cat "$1" file`,
		"writer": `filesys mv "$1" file moved; filesys cat "$1" moved`,
		"mount":  `seqfs mount "$1" "$2"; cat "$2/file"`,
	} {
		t.Run(name, func(t *testing.T) {
			m := mountNew(t, "hashed", neverSync)
			pid := m.Status().PID
			write(t, m.Path("file"), "text")
			must(t, unix.Kill(pid, unix.SIGSTOP))
			time.AfterFunc(500*time.Millisecond, func() { _ = unix.Kill(pid, unix.SIGCONT) })
			must(t, unix.Unmount(m.Dir, 0))
			expect(t, "read", shell(t, "/", opener, m.Store, m.Dir), "text")
		})
	}
}

func TestSecondWriterIsToldOfTheMount(t *testing.T) {
	t.Parallel()
	m := mountNew(t, "hashed")
	shell(t, scratch(t), `
		told="mounted on $2 by process $3"
		refused "$told" filesys put "$1" file /dev/null
		refused "$told" filesys reindex "$1"
		refused "$told" seqfs mount --create "$1" second
		same "$(ls)" ""`, m.Store, m.Dir, strconv.Itoa(m.Status().PID))
}

func TestWhenWritesBecomeDurable(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"hashed", "append"} {
		t.Run(kind, func(t *testing.T) {
			m := mountNew(t, kind, neverSync)
			for _, durable := range []string{
				`echo >a; sync a`, `echo >b; sync -d b`, `mkdir c; sync .`,
				`echo | dd of=d oflag=sync`, `echo | dd of=e oflag=dsync`, `echo | dd of=e oflag=sync,append conv=notrunc`,
			} {
				shell(t, m.Dir, durable)
				expect(t, "unsynced bytes after "+durable, m.Status().Unsynced, 0)
			}
			write(t, m.Path("closed"), "text")
			testkit.Eventually(t, "a reader to see the closed file", func() bool {
				return testkit.Try(t, "filesys", "cat", m.Store, "closed").Stdout == "text"
			})
			expect(t, "it is still unsynced", m.Status().Unsynced > 0, true)
			m.Kill()
			m.Start()
			expect(t, "after the daemon's death", read(t, m.Path("closed")), "text")
		})
	}
	t.Run("by time", func(t *testing.T) {
		m := mountNew(t, "hashed")
		_, err := open(t, m.Path("open"), os.O_WRONLY|os.O_CREATE).WriteString("text")
		must(t, err)
		testkit.Eventually(t, "the timed sync", func() bool { return m.Status().Unsynced == 0 })
	})
}

// save writes a numbered file, gives it its name once it is whole, and syncs it.
func save(dir string, number int) error {
	temporary := fmt.Sprintf("%s/new-%d", dir, number)
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.Write(numbered(number)); err != nil {
		return err
	}
	if err := os.Rename(temporary, fmt.Sprintf("%s/%d", dir, number)); err != nil {
		return err
	}
	return file.Sync()
}

func TestKilledUnderLoad(t *testing.T) {
	t.Parallel()
	const kills, writers = 50, 3
	m, random := mountNew(t, "hashed"), rand.New(rand.NewPCG(1, 1))
	must(t, os.Mkdir(m.Path("files"), 0o755))
	var next atomic.Int64
	var synced sync.Map
	expectWhole := func(from int) {
		for number := from; number <= int(next.Load()); number++ {
			got, err := os.ReadFile(m.Path("files", strconv.Itoa(number)))
			if _, promised := synced.Load(number); !promised && errors.Is(err, os.ErrNotExist) {
				continue
			}
			if string(got) != string(numbered(number)) {
				t.Fatalf("file %d has %d bytes, and is not as written: %v", number, len(got), err)
			}
		}
	}
	for round := range kills {
		first := int(next.Load()) + 1
		var load sync.WaitGroup
		for range writers {
			load.Go(func() {
				for {
					number := int(next.Add(1))
					if save(m.Path("files"), number) != nil {
						return
					}
					synced.Store(number, true)
				}
			})
		}
		load.Go(func() {
			for os.WriteFile(m.Path("churn"), noise(round, 100_000), 0o644) == nil {
				time.Sleep(5 * time.Millisecond)
			}
		})
		if round%5 == 4 {
			compaction := testkit.Command(t, "filesys", "compact", m.Store)
			load.Go(func() { _ = compaction.Run() }) // the kill may well come first
		}
		// Each writer is at one file, so past that many some have been synced.
		goal := int64(first + writers + random.IntN(20))
		testkit.Eventually(t, "files to be synced", func() bool { return next.Load() >= goal })
		m.Kill()
		load.Wait()
		m.Start()
		expectWhole(first)
	}
	expectWhole(1)
}

func TestDeadMountIsReportedAndCleared(t *testing.T) {
	t.Parallel()
	m := mountNew(t, "hashed")
	m.Kill()
	shell(t, "/", `
		code=0; seqfs status "$1" >/dev/null 2>&1 || code=$?; same $code 3
		seqfs status | grep -E "^$1 .* dead"
		refused "its last writes may be missing" seqfs unmount "$1"
		same "$(ls -A "$1")" ""`, m.Dir)
}

// TestDiskFailsUnderAMount keeps a store on another mount, whose daemon it then kills.
func TestDiskFailsUnderAMount(t *testing.T) {
	t.Parallel()
	disk, dir := mountNew(t, "hashed"), scratch(t)
	shell(t, dir, `seqfs mount --create --log log -o sync_interval=1h "$1" mnt; echo safe >mnt/synced; sync mnt`, disk.Path("store"))
	file := open(t, dir+"/mnt/unsynced", os.O_WRONLY|os.O_CREATE)
	disk.Kill()
	if _, err := file.WriteString("text"); err == nil && file.Sync() == nil {
		t.Error("a write to a dead disk was called durable")
	}
	_, err := file.WriteString("more")
	expectErrno(t, "writing after the failure", err, unix.EROFS)
	must(t, file.Close())
	shell(t, dir, `
		seqfs status mnt | grep -E "^state: +failed"
		refused "may not be saved" seqfs unmount mnt
		grep "read-only" log`)
	disk.Start()
	shell(t, dir, `seqfs mount "$1" mnt; same "$(cat mnt/synced)" safe; seqfs unmount mnt; filesys check --accurate "$1"`, disk.Path("store"))
}
