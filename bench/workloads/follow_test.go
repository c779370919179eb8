package workloads

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/bench/harness"
)

// A count of no lock waits means something only if a wait would be counted.
func TestLockWatchSeesHoldersAndWaiters(t *testing.T) {
	runner, err := harness.NewRunner(t.Context(), harness.Config{Work: t.TempDir(), Bin: "unused"}, t.Logf)
	if err != nil {
		t.Fatal(err)
	}
	defer runner.Close()
	err = runner.Do(func(e *harness.Env) {
		store := e.Dir("store")
		create := func(name string) *os.File { return closeAtEnd(e, harness.Must(os.Create(filepath.Join(store, name)))) }
		create("fs.data")
		holder, waiter := create("fs.lock"), create("fs.lock")
		e.Check(unix.FcntlFlock(holder.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Len: 1}))
		locked := make(chan error, 1)
		go func() {
			locked <- unix.FcntlFlock(waiter.Fd(), unix.F_OFD_SETLKW, &unix.Flock_t{Type: unix.F_WRLCK, Len: 1})
		}()
		e.Await("a holder and a waiter", func() bool {
			held, waiting, err := watchLocks(e, store).count()
			e.Check(err)
			return held == 1 && waiting == 1
		})
		e.Check(holder.Close())
		e.Check(<-locked)
	})
	if err != nil {
		t.Fatal(err)
	}
}
