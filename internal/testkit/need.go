// Package testkit is what the tests that drive the built commands share: the
// binaries, guards for what a machine may lack, and mounts that clean up.
package testkit

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Lacking ends a test that cannot run here: it skips, but fails in CI.
func Lacking(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// NeedTool requires programs on the PATH.
func NeedTool(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			Lacking(t, "%s is not installed; integration_test.sh installs it", name)
		}
	}
}

// NeedFUSE requires the right to mount.
func NeedFUSE(t testing.TB) {
	t.Helper()
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		Lacking(t, "FUSE cannot be used: %v", err)
	}
	device.Close()
	if os.Geteuid() != 0 {
		NeedTool(t, "fusermount3")
	}
}

// NeedRoot requires the superuser.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Lacking(t, "this test must run as root")
	}
}

// Root returns the top directory of the repository.
func Root(t testing.TB) string {
	t.Helper()
	for dir := startDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "internal", "testkit")); err == nil {
			return dir
		}
	}
	t.Fatalf("%s is not inside the repository", startDir)
	return ""
}

// startDir is taken before any test changes directory.
var startDir, _ = os.Getwd()

// SharedData returns a path in the sample data, which is kept beside the repository.
func SharedData(t testing.TB, parts ...string) string {
	t.Helper()
	path := filepath.Join(Root(t), "..", "shared", "data", filepath.Join(parts...))
	if _, err := os.Stat(path); err != nil {
		Lacking(t, "the sample data is missing: %v", err)
	}
	return path
}

// Eventually waits for something that another process brings about. Its patience
// is far beyond any promised delay, so that a busy machine fails no test.
func Eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(20 * time.Second); !happened(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
