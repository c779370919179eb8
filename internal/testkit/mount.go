package testkit

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Mounted is a store served by a daemon of its own.
type Mounted struct {
	Store, Dir string
	// Env is added to the daemon's environment from the next Start on.
	Env []string

	t       testing.TB
	flags   []string
	log     string
	mounted bool
}

// Mount runs "seqfs mount" with the flags on a new directory. The test's clean-up
// unmounts it, and shows the daemon's log if the test has failed.
func Mount(t testing.TB, store string, flags ...string) *Mounted {
	t.Helper()
	m := Prepare(t, store, flags...)
	m.Start()
	return m
}

// Prepare is [Mount] up to, but without, [Mounted.Start].
func Prepare(t testing.TB, store string, flags ...string) *Mounted {
	t.Helper()
	NeedFUSE(t)
	scratch := t.TempDir()
	m := &Mounted{Store: store, Dir: filepath.Join(scratch, "mnt"), t: t, flags: flags, log: filepath.Join(scratch, "log")}
	if err := os.Mkdir(m.Dir, 0o755); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.cleanUp)
	return m
}

// Path returns a path under the mount point.
func (m *Mounted) Path(parts ...string) string {
	return filepath.Join(m.Dir, filepath.Join(parts...))
}

// Start mounts the store, again after [Mounted.Unmount] or [Mounted.Kill].
func (m *Mounted) Start() {
	m.t.Helper()
	command := Command(m.t, "seqfs", slices.Concat([]string{"mount", "--log", m.log}, m.flags, []string{m.Store, m.Dir})...)
	command.Env = append(os.Environ(), m.Env...)
	Succeed(m.t, command)
	m.mounted = true
}

// Unmount returns once all is durable and the store is free.
func (m *Mounted) Unmount() {
	m.t.Helper()
	Run(m.t, "seqfs", "unmount", m.Dir)
	m.mounted = false
}

// Remount starts a new daemon, so that nothing comes from the kernel's cache.
func (m *Mounted) Remount() {
	m.t.Helper()
	m.Unmount()
	m.Start()
}

// Status holds the fields of "seqfs status --json DIR" that tests look at.
type Status struct {
	PID        int              `json:"pid"`
	Errors     int64            `json:"errors"`
	Unsynced   int64            `json:"unsynced_bytes"`
	Dead       int64            `json:"dead_bytes"`
	ReadBytes  int64            `json:"read_bytes"`
	Requests   map[string]int64 `json:"requests"`
	Prefetched int64            `json:"prefetched_files"`
}

// Status asks the daemon how it is doing.
func (m *Mounted) Status() Status {
	m.t.Helper()
	var status Status
	if err := json.Unmarshal([]byte(Run(m.t, "seqfs", "status", "--json", m.Dir)), &status); err != nil {
		m.t.Fatal(err)
	}
	return status
}

// Kill ends the daemon with SIGKILL, and leaves a dead mount behind.
func (m *Mounted) Kill() {
	m.t.Helper()
	m.Signal(unix.SIGKILL)
	m.mounted = true
}

// Signal sends the daemon a signal that ends it, and waits for it to exit.
func (m *Mounted) Signal(signal unix.Signal) {
	m.t.Helper()
	process, err := unix.PidfdOpen(m.Status().PID, 0)
	if err != nil {
		m.t.Fatal(err)
	}
	defer unix.Close(process)
	if err := unix.PidfdSendSignal(process, signal, nil, 0); err != nil {
		m.t.Fatal(err)
	}
	Eventually(m.t, "the daemon to exit", func() bool {
		exited, _ := unix.Poll([]unix.PollFd{{Fd: int32(process), Events: unix.POLLIN}}, 100)
		return exited > 0
	})
	m.mounted = false
}

// Log returns what the daemons of this mount have logged.
func (m *Mounted) Log() string {
	text, _ := os.ReadFile(m.log) // there is none before the first start
	return string(text)
}

func (m *Mounted) cleanUp() {
	if m.mounted {
		// A failed test may have left files open, or the daemon dead.
		result := Try(m.t, "seqfs", "unmount", "--force", m.Dir)
		if result.Code != 0 && !strings.Contains(result.Stderr, "is not a seqfs mount") {
			m.t.Errorf("unmounting %s: %s", m.Dir, result.Stderr)
		}
	}
	if m.t.Failed() {
		m.t.Logf("log of %s:\n%s", m.Dir, m.Log())
	}
}
