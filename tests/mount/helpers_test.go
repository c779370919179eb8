package mount_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/mountpoint"
	"github.com/seqfs/seqfs/internal/testkit"
)

// mountNew mounts a new store, which must pass an accurate check when the test ends.
func mountNew(t *testing.T, kind string, flags ...string) *testkit.Mounted {
	t.Helper()
	store := filepath.Join(t.TempDir(), "store")
	t.Cleanup(func() {
		if !t.Failed() && !t.Skipped() {
			testkit.Run(t, "filesys", "check", "--accurate", store)
		}
	})
	return testkit.Mount(t, store, append(flags, "--create="+kind)...)
}

// scratch returns a directory that any user can enter. Mounts left in it are removed.
func scratch(t *testing.T) string {
	t.Helper()
	testkit.NeedFUSE(t)
	dir, err := os.MkdirTemp("", "seqfs-mount-")
	must(t, err)
	t.Cleanup(func() {
		mounts, _ := mountpoint.List()
		for _, mount := range slices.Backward(mounts) {
			if strings.HasPrefix(mount.Dir, dir+"/") {
				testkit.Try(t, "seqfs", "unmount", "--force", mount.Dir)
			}
		}
		shell(t, "/", `chmod -R u+rwx "$1"; rm -rf "$1"`, dir)
	})
	must(t, os.Chmod(dir, 0o755))
	return dir
}

func homeOf(t *testing.T, user int) string {
	t.Helper()
	dir := scratch(t)
	must(t, os.Chown(dir, user, user))
	return dir
}

// prelude gives scripts two assertions, and has a failure say where it was.
const prelude = `trap 'echo "failed at line $((LINENO - 7)): $BASH_COMMAND" >&2' ERR
same() { [[ $1 == "$2" ]] || { echo "got '$1', want '$2'" >&2; return 1; }; }
refused() { # TEXT COMMAND...: the command must fail, and say TEXT
	local said
	if said=$("${@:2}" 2>&1); then echo "${*:2} succeeded" >&2; return 1; fi
	[[ $said == *"$1"* ]] || { echo "${*:2} said '$said', want '$1'" >&2; return 1; }
}
`

func script(t *testing.T, dir, text string, args ...string) *exec.Cmd {
	t.Helper()
	command := testkit.Tool(t, "bash", append([]string{"-euo", "pipefail", "-c", prelude + text, "bash"}, args...)...)
	command.Dir = dir
	command.Env = append(os.Environ(), "LC_ALL=C", "TZ=UTC", "PATH="+testkit.Path(t, "seqfs", "filesys")+":/usr/sbin:/sbin")
	return command
}

// shell runs a script that must succeed, with our commands on its PATH.
func shell(t *testing.T, dir, text string, args ...string) string {
	t.Helper()
	return succeed(t, script(t, dir, text, args...))
}

func shellAs(t *testing.T, user uint32, home, text string, args ...string) string {
	t.Helper()
	command := script(t, home, text, args...)
	command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}}
	command.Env = append(command.Env, "HOME="+home, "TMPDIR="+home, "XDG_STATE_HOME=",
		testkit.BinVariable+"="+filepath.Dir(testkit.Binary(t, "seqfs")))
	return succeed(t, command)
}

func succeed(t *testing.T, command *exec.Cmd) string {
	t.Helper()
	result := testkit.Finish(t, command)
	if result.Code != 0 {
		t.Fatalf("the script exited %d:\n%s%s", result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func expectErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func open(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	file, err := os.OpenFile(path, flags, 0o644)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	return file
}

func write(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.WriteFile(path, []byte(text), 0o644))
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func stat(t *testing.T, path string) (info unix.Stat_t) {
	t.Helper()
	must(t, unix.Lstat(path, &info))
	return info
}

// noise returns bytes that depend on nothing but the seed.
func noise(seed, size int) []byte {
	contents := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}).Read(contents)
	return contents
}

// numbered returns the contents of the file with that number: most are small, a few large.
func numbered(number int) []byte {
	if number%50 == 49 {
		return noise(number, 300_000+number)
	}
	return noise(number, 1+number*7919%6000)
}

// manifest describes a tree, a line for each file: all that a copy must keep.
func manifest(t *testing.T, root string) []string {
	t.Helper()
	return describeTree(t, root, func(info *unix.Stat_t) string { return fmt.Sprint(info.Mtim) })
}

func describeTree(t *testing.T, root string, extra func(*unix.Stat_t) string) []string {
	t.Helper()
	lines, err := tryDescribeTree(root, extra)
	must(t, err)
	return lines
}

func tryDescribeTree(root string, extra func(*unix.Stat_t) string) (lines []string, err error) {
	err = filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if path != root {
			lines = append(lines, fmt.Sprintf("%q %s", path[len(root):], describeFile(path, extra)))
		}
		return err
	})
	return lines, err
}

func describeFile(path string, extra func(*unix.Stat_t) string) string {
	var info unix.Stat_t
	if err := unix.Lstat(path, &info); err != nil {
		return err.Error()
	}
	text := fmt.Sprintf("mode %o owner %d:%d %s", info.Mode, info.Uid, info.Gid, extra(&info))
	switch info.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		contents, err := os.ReadFile(path)
		text += fmt.Sprintf(" links %d size %d hash %x %v", info.Nlink, info.Size, xxhash.Sum64(contents), errors.Unwrap(err))
	case unix.S_IFLNK:
		target, err := os.Readlink(path)
		text += fmt.Sprintf(" size %d -> %q %v", info.Size, target, errors.Unwrap(err))
	}
	list := make([]byte, 4096)
	n, _ := unix.Llistxattr(path, list)
	for _, name := range slices.Sorted(strings.SplitSeq(string(list[:max(n, 0)]), "\x00")) {
		if strings.HasPrefix(name, "user.") {
			value, err := xattr(path, name)
			text += fmt.Sprintf(" %s=%q %v", name, value, err)
		}
	}
	return text
}

func xattr(path, name string) (string, error) {
	value := make([]byte, 64<<10)
	n, err := unix.Lgetxattr(path, name, value)
	return string(value[:max(n, 0)]), err
}

// identity is [manifest] with what only the same store keeps.
func identity(t *testing.T, root string) []string {
	t.Helper()
	return describeTree(t, root, identifying)
}

func identifying(info *unix.Stat_t) string {
	return fmt.Sprint(info.Ino, info.Nlink, info.Blocks, info.Rdev, info.Atim, info.Mtim, info.Ctim)
}

func expectSameLines(t *testing.T, what string, got, want []string) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Fatalf("%s:\n got %s\nwant %s", what, got[i], want[i])
		}
	}
	if len(got) != len(want) {
		t.Fatalf("%s: got %d lines, want %d", what, len(got), len(want))
	}
}

// remountUnchanged checks that what the kernel's cache showed is what was stored.
func remountUnchanged(t *testing.T, m *testkit.Mounted) {
	t.Helper()
	before := identity(t, m.Dir)
	expect(t, "errors met by the daemon", m.Status().Errors, 0)
	m.Remount()
	expectSameLines(t, "after a remount", identity(t, m.Dir), before)
}

// sampleTree makes a tree with every kind of file that copying tools carry over.
func sampleTree(t *testing.T) string {
	t.Helper()
	dir := scratch(t)
	must(t, os.MkdirAll(filepath.Join(dir, "a/b/c"), 0o755))
	for number := range 60 {
		must(t, os.WriteFile(filepath.Join(dir, "a/b/c"[:1+number%3*2], fmt.Sprint("file", number)), numbered(number), 0o640))
	}
	must(t, os.WriteFile(filepath.Join(dir, "large"), noise(1, 3<<20), 0o755))
	shell(t, dir, `
		: >empty; mkdir -m 2750 shared; mkfifo fifo; ln -s a/file0 symlink; ln -s nowhere dangling; ln a/file3 linked
		echo fixed >read-only; chmod 444 read-only
		echo head >sparse; truncate -s 1M sparse; echo middle >>sparse; truncate -s 2M sparse
		((EUID)) || chown 12:34 a/file6 a/b
		find . -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +`)
	return dir
}

// mountTmpfs is for root, whose tests have a mount namespace to themselves.
func mountTmpfs(t *testing.T, dir, options string) {
	t.Helper()
	must(t, os.MkdirAll(dir, 0o755))
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, options))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
}
