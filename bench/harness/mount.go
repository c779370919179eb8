package harness

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Mount is a mounted file system. It is unmounted when its scope ends, at the latest.
type Mount struct {
	Dir     string
	env     *Env
	pid     int
	seqfs   bool
	unmount func()
}

func (e *Env) newMount() *Mount {
	m := &Mount{Dir: Must(os.MkdirTemp(e.scratch, "mnt")), env: e}
	e.Cleanup(m.Unmount)
	return m
}

// Unmount returns once the file system has handed all its data to the one below.
func (m *Mount) Unmount() {
	if unmount := m.unmount; unmount != nil {
		m.unmount = nil
		unmount()
	}
}

// MountSeqfs runs "seqfs mount" with the flags.
func (e *Env) MountSeqfs(store string, flags ...string) *Mount {
	return e.MountSeqfsWith(nil, store, flags...)
}

// MountSeqfsWith is MountSeqfs with more NAME=value pairs in the daemon's environment.
func (e *Env) MountSeqfsWith(environment []string, store string, flags ...string) *Mount {
	m := e.newMount()
	cmd := e.Command("seqfs", slices.Concat([]string{"mount"}, flags, []string{store, m.Dir})...)
	cmd.Env = append(cmd.Env, environment...)
	e.Start(cmd).Wait()
	m.seqfs = true
	m.unmount = func() { e.Run("seqfs", "unmount", m.Dir) }
	return m
}

// MountFUSE starts a peer's daemon. The arguments must keep it in the foreground;
// the mount point is added after them.
func (e *Env) MountFUSE(name string, args ...string) *Mount {
	return e.MountCommand(func(dir string) *exec.Cmd { return e.Command(name, append(args, dir)...) })
}

// MountCommand is MountFUSE for a daemon that needs another order of arguments, or an environment.
func (e *Env) MountCommand(command func(dir string) *exec.Cmd) *Mount {
	m := e.newMount()
	daemon := e.Start(command(m.Dir))
	m.pid = daemon.PID
	e.Await("a mount on "+m.Dir, func() bool {
		if daemon.Ended() {
			daemon.Wait()
			e.Failf("%s ended without mounting %s", daemon.cmd.Path, m.Dir)
		}
		return slices.Contains(Must(mountPoints()), m.Dir)
	})
	m.unmount = func() {
		e.Run("fusermount3", "-u", m.Dir)
		daemon.Wait()
	}
	// Added after the daemon's own clean-up, so that the daemon ends by being unmounted.
	e.Cleanup(m.Unmount)
	Must(os.Stat(m.Dir))
	return m
}

// MountImage has the kernel mount an image, which takes root. The loop device frees
// itself with the mount.
func (e *Env) MountImage(fsType, image string, options ...string) *Mount {
	m := e.newMount()
	e.Run("mount", "-t", fsType, "-o", strings.Join(append(options, "loop"), ","), image, m.Dir)
	m.unmount = func() { e.Run("umount", m.Dir) }
	return m
}

// PID returns the daemon's process id. For seqfs that takes a command, so ask outside timed work.
func (m *Mount) PID() int {
	if m.seqfs && m.pid == 0 {
		var status struct {
			PID int `json:"pid"`
		}
		m.env.Check(json.Unmarshal(m.env.Run("seqfs", "status", "--json", m.Dir), &status))
		if status.PID <= 0 {
			m.env.Failf("seqfs status names no daemon for %s", m.Dir)
		}
		m.pid = status.PID
	}
	return m.pid
}

// WatchMemory follows the daemon's anonymous memory from now on. Without a daemon it stays 0.
func (m *Mount) WatchMemory() *Gauge {
	if m.PID() == 0 {
		return &Gauge{}
	}
	return m.env.WatchMemory(m.PID())
}

// Crash kills the daemon, waits until it is gone and clears the dead mount.
func (m *Mount) Crash() {
	handle := Must(unix.PidfdOpen(m.PID(), 0))
	defer unix.Close(handle)
	m.env.Check(unix.PidfdSendSignal(handle, syscall.SIGKILL, nil, 0))
	m.unmount = nil
	m.env.Await("the daemon's death", func() bool {
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(handle), Events: unix.POLLIN}}, 0)
		return ready > 0
	})
	m.env.Check(detachUnder(m.Dir))
}

var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// mountPoints lists the mount points, oldest first.
func mountPoints() ([]string, error) {
	table, err := os.ReadFile("/proc/self/mounts")
	var points []string
	for line := range strings.Lines(string(table)) {
		points = append(points, mountEscapes.Replace(strings.Split(line, " ")[1]))
	}
	return points, err
}

// detachUnder removes the mounts that a failure, or a killed run, left at or under dir.
func detachUnder(dir string) error {
	points, err := mountPoints()
	for _, point := range slices.Backward(points) {
		if !strings.HasPrefix(point+"/", dir+"/") || unix.Unmount(point, unix.MNT_DETACH) == nil {
			continue
		}
		if output, failed := exec.Command("fusermount3", "-uz", point).CombinedOutput(); failed != nil {
			err = errors.Join(err, fmt.Errorf("cannot unmount %s: %w: %s", point, failed, output))
		}
	}
	return err
}
