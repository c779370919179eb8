package mount_test

import (
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/testkit"
)

// TestDeviceNumberOfAClosingDaemon runs alone, so that each mount gets the number
// that the last one has just given up.
func TestDeviceNumberOfAClosingDaemon(t *testing.T) {
	testkit.NeedRoot(t)
	for range 5 {
		m := mountNew(t, "hashed")
		pid := m.Status().PID
		shell(t, "/", `tr '\0' ' ' <"/proc/$1/cmdline" | grep -F "$2"`, strconv.Itoa(pid), m.Dir)
		must(t, unix.Kill(pid, unix.SIGSTOP))
		defer unix.Kill(pid, unix.SIGCONT) //nolint:errcheck // the store's check would hang
		must(t, unix.Unmount(m.Dir, 0))
	}
}

func TestUnmountLeavesOtherMountsAlone(t *testing.T) {
	testkit.NeedRoot(t)
	t.Parallel()
	shell(t, scratch(t), `
		seqfs mount --create --log log store mnt; echo text >mnt/file
		mkdir bound; mount --bind mnt bound
		seqfs unmount bound
		same "$(ls bound)$(cat mnt/file)" text

		mount -t tmpfs tmpfs mnt; trap 'umount mnt' EXIT; echo cover >mnt/file
		refused "mounted over" seqfs unmount mnt
		refused "mounted over" seqfs unmount --force mnt
		same "$(cat mnt/file) $(filesys cat store file)" "cover text"
		filesys mv store file moved`)
}

func TestOddPaths(t *testing.T) {
	t.Parallel()
	shell(t, scratch(t), `
		store=$'a store,with\\odd #signs' dir=$'-a\tmount\npoint \xff'
		seqfs mount --create -- "$store" "$dir/"; echo text >"./$dir/file"
		ln -s -- "$dir" link
		refused "is mounted on" filesys rm "$store" file
		filesys compact "$store"
		seqfs status link | grep -F "$store"
		seqfs unmount link/
		same "$(ls -A -- "$dir")$(filesys cat "$store" file)" text`)
}
