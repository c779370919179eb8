package mount_test

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"
)

// TestPosix runs alone, since one of its cases counts the process's descriptors.
func TestPosix(t *testing.T) {
	m := mountNew(t, "hashed")
	cases := maps.Clone(posixtest.All)
	// The original wants a process to conflict with its own lock. POSIX forbids that,
	// and no kernel file system passes it.
	cases["FcntlFlockLocksFile"] = locksConflictBetweenOwners
	for _, name := range slices.Sorted(maps.Keys(cases)) {
		t.Run(name, func(t *testing.T) {
			t.Cleanup(func() { expect(t, "skipped for a missing feature", t.Skipped(), false) })
			must(t, os.Mkdir(m.Path(name), 0o755))
			cases[name](t, m.Path(name))
		})
	}
	remountUnchanged(t, m)
}

func locksConflictBetweenOwners(t *testing.T, dir string) {
	path := filepath.Join(dir, "file")
	first, second := open(t, path, os.O_RDWR|os.O_CREATE).Fd(), open(t, path, os.O_RDWR).Fd()
	lock := func(fd uintptr, command int, start int64) error {
		return unix.FcntlFlock(fd, command, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
	}
	must(t, lock(first, unix.F_SETLK, 0))
	must(t, lock(second, unix.F_SETLK, 0))
	expectErrno(t, "another owner's lock on the range", lock(second, unix.F_OFD_SETLK, 5), unix.EAGAIN)
	must(t, lock(second, unix.F_OFD_SETLK, 10))

	must(t, unix.Flock(int(first), unix.LOCK_EX))
	shell(t, dir, `refused "" flock -n file true`)
	must(t, unix.Flock(int(first), unix.LOCK_UN))
	shell(t, dir, `flock -n file true`)
}
