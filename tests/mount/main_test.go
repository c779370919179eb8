// Package mount_test drives the built commands through real kernel mounts.
package mount_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/mountpoint"
	"github.com/seqfs/seqfs/internal/testkit"
)

const (
	isolatedVariable = "_SEQFS_TEST_ISOLATED"
	// Two users who need no account.
	plainUser, otherUser = 65534, 65533
)

// TestMain gives root's tests a mount namespace of their own, so that nothing which
// they mount shows on the machine or outlives them.
func TestMain(m *testing.M) {
	syscall.Umask(0o022)
	if os.Geteuid() != 0 {
		os.Exit(m.Run())
	}
	run := runIsolated
	if os.Getenv(isolatedVariable) != "" {
		run = func() (int, error) {
			if err := furnishNamespace(); err != nil {
				return 1, err
			}
			return m.Run(), nil
		}
	}
	code, err := run()
	if err != nil {
		fmt.Fprintln(os.Stderr, "setting up a mount namespace:", err)
	}
	os.Exit(code)
}

func runIsolated() (code int, err error) {
	tests := exec.Command("/proc/self/exe", os.Args[1:]...)
	tests.Stdout, tests.Stderr, tests.Env = os.Stdout, os.Stderr, append(os.Environ(), isolatedVariable+"=1")
	tests.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if err := tests.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		return 1, err
	}
	return tests.ProcessState.ExitCode(), nil
}

func furnishNamespace() error {
	// The namespace's copies of other tests' mounts would keep their daemons alive.
	inherited, err := mountpoint.List()
	if err != nil {
		return err
	}
	for _, mount := range inherited {
		_ = unix.Unmount(mount.Dir, unix.MNT_DETACH) // it may have gone meanwhile
	}
	// Where /dev/fuse is root's alone, a node of our own over it lets plain users in.
	var device unix.Stat_t
	if unix.Stat("/dev/fuse", &device) != nil || device.Mode&0o006 == 0o006 {
		return nil
	}
	dir, err := os.MkdirTemp("", "fuse-node")
	if err != nil {
		return err
	}
	defer os.Remove(dir)
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=4k"); err != nil {
		return err
	}
	node := filepath.Join(dir, "fuse")
	return errors.Join(unix.Mknod(node, unix.S_IFCHR, int(device.Rdev)), os.Chmod(node, 0o666),
		unix.Mount(node, "/dev/fuse", "", unix.MS_BIND, ""), unix.Unmount(dir, unix.MNT_DETACH))
}

// TestAsPlainUser runs the tests that need no privilege again, through fusermount3.
func TestAsPlainUser(t *testing.T) {
	testkit.NeedRoot(t)
	testkit.NeedTool(t, "fusermount3")
	t.Parallel()
	names := []string{"TestPosix", "TestEverydayTools", "TestFeatures", "TestModel", "TestEndingsLoseNothing", "TestFirstCommands", "TestOddPaths"}
	home := homeOf(t, plainUser)
	shell(t, home, `cp "$1" tests; chmod 755 tests`, fmt.Sprintf("/proc/%d/exe", os.Getpid()))
	output := shellAs(t, plainUser, home, `./tests -test.v -test.short -test.run "^($1)\$" 2>&1`, strings.Join(names, "|"))
	for _, name := range names {
		if !strings.Contains(output, "--- PASS: "+name+" ") {
			t.Errorf("%s did not pass:\n%s", name, output)
		}
	}
}
