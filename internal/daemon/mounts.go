package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/control"
	"github.com/seqfs/seqfs/internal/mountpoint"
)

// ErrDied says that a mount was cleared away after its daemon had died.
var ErrDied = errors.New("its daemon had died")

const statusPatience = 5 * time.Second

// Find returns the mount on a directory.
func Find(dir string) (mountpoint.Mount, error) {
	resolved, err := mountpoint.Resolve(dir)
	if err != nil {
		return mountpoint.Mount{}, err
	}
	mount, found, err := mountpoint.Find(resolved)
	if err != nil || found {
		return mount, err
	}
	mounts, _ := mountpoint.List() // it has just been read
	absolute, _ := filepath.Abs(dir)
	var dirs []string
	for _, other := range mounts {
		if other.Source == resolved || other.Source == absolute {
			dirs = append(dirs, other.Dir)
		}
	}
	if len(dirs) > 0 {
		return mount, fmt.Errorf("%s is not a seqfs mount but a store; name its mount point: %s", dir, strings.Join(dirs, " or "))
	}
	return mount, fmt.Errorf("%s is not a seqfs mount; \"seqfs status\" lists those there are", dir)
}

// dead reports whether a mount's daemon has died, or is in the course of it.
func dead(mount mountpoint.Mount) bool {
	client, err := control.DialMount(mount)
	if err != nil {
		return mount.Dead()
	}
	defer client.Close()
	return killed(client.PID)
}

// killed spots a process whose last thread is stuck in the kernel, and which so
// keeps its descriptors.
func killed(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return pid != 0 && errors.Is(syscall.Kill(pid, 0), syscall.ESRCH)
	}
	for line := range strings.Lines(string(status)) {
		if pending, ok := strings.CutPrefix(line, "ShdPnd:"); ok {
			signals, _ := strconv.ParseUint(strings.TrimSpace(pending), 16, 64)
			return signals&(1<<(syscall.SIGKILL-1)) != 0
		} else if strings.HasPrefix(line, "State:\tZ") {
			return true
		}
	}
	return false
}

// Status asks a mount's daemon how it is doing. Failing that, it gives what the
// mount table tells, with the reason as the last error.
func Status(ctx context.Context, mount mountpoint.Mount) control.Status {
	status := control.Status{MountPoint: mount.Dir, Store: mount.Source, ReadOnly: mount.ReadOnly, State: control.StateDead}
	if dead(mount) {
		status.LastError = "the daemon has died; mount the store again, or run: seqfs unmount " + mount.Dir
		return status
	}
	client, err := control.DialMount(mount)
	if err == nil {
		defer client.Close()
		ctx, cancel := context.WithTimeout(ctx, statusPatience)
		defer cancel()
		var answer control.Status
		if answer, err = client.Status(ctx); err == nil {
			answer.MountPoint = mount.Dir
			return answer
		}
		status.PID = client.PID
	}
	status.State, status.LastError = control.StateUnknown, err.Error()
	return status
}

// Unmount removes a mount, and returns once all is durable and the store is free.
func Unmount(ctx context.Context, mount mountpoint.Mount, force bool) error {
	if dead(mount) {
		if err := mount.Clear(); err != nil || mount.ReadOnly {
			return err
		}
		return fmt.Errorf("%s is unmounted, but %w: its last writes may be missing", mount.Dir, ErrDied)
	}
	client, err := control.DialMount(mount)
	if err != nil || sharesDaemon(mount) {
		if err == nil {
			client.Close()
		}
		return syncAndDetach(mount, force)
	}
	defer client.Close()
	return client.Unmount(ctx, force)
}

// sharesDaemon reports whether a mount is a later view of another, as bind mounts are.
func sharesDaemon(mount mountpoint.Mount) bool {
	mounts, _ := mountpoint.List() // it has just been read
	for _, other := range mounts {
		if other.Device == mount.Device {
			return other.Dir != mount.Dir
		}
	}
	return false
}

// syncAndDetach is for a daemon that is out of reach, or is to go on serving.
func syncAndDetach(mount mountpoint.Mount, force bool) error {
	root, err := os.Open(mount.Dir)
	if err == nil {
		err = errors.Join(root.Sync(), root.Close())
	}
	if err != nil && !force {
		return fmt.Errorf("%w; add --force to unmount all the same", err)
	}
	return mount.Detach(force)
}
