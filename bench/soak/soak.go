// Package soak keeps a mount under stress-ng, fio and compaction, and then looks
// for damage and leaks.
package soak

import (
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/seqfs/seqfs/bench/harness"
)

// stressors are those of stress-ng's file-system class that work in the directory
// that they are given. The rest exercise /proc, /dev, other mounts or the caches.
var stressors = []string{
	"access", "chattr", "chdir", "chmod", "chown", "copy-file", "dentry", "dir", "dirdeep", "dirmany",
	"dnotify", "fallocate", "fcntl", "fiemap", "file-ioctl", "filename", "flock", "fpunch", "fsize", "hdd",
	"inode-flags", "inotify", "lease", "link", "locka", "lockf", "lockofd", "mknod", "open", "rename",
	"symlink", "sync-file", "touch", "utime", "xattr",
}

// stressLimits keep each stressor's turn, and its tidying up, short.
var stressLimits = []string{
	"--chdir-dirs=256", "--copy-file-bytes=128M", "--dentries=512", "--dir-dirs=512", "--dirdeep-inodes=2000",
	"--fallocate-bytes=16M", "--fiemap-bytes=16M", "--hdd-bytes=16M", "--open-max=512", "--sync-file-bytes=16M",
}

const (
	longestCycle = 20 * time.Second
	fewestCycles = 3
)

// Run soaks a new store in equal cycles of load, which add up to the duration.
func Run(e *harness.Env, duration time.Duration) {
	store := e.Path("store")
	e.Run("filesys", "create", store)
	m := e.MountSeqfs(store)
	peak := m.WatchMemory()

	cycles := max(fewestCycles, int(duration/longestCycle))
	var atRest []usage
	for cycle := range cycles {
		load(e, store, m.Dir, max(duration/time.Duration(cycles), time.Second), cycle)
		e.Run("filesys", "compact", store)
		now := settledUsage(e, m.PID())
		atRest = append(atRest, now)
		e.Logf("cycle %d of %d: %.1f MiB, %.0f descriptors", cycle+1, cycles, now.memory/harness.MiB, now.descriptors)
	}
	m.Unmount()

	// A new mount, since the kernel's cache would hide what the store has lost.
	m = e.MountSeqfs(store)
	e.Run("fio", fioArguments(e, m.Dir, cycles-1, "--verify_only")...)
	m.Unmount()
	e.Run("filesys", "check", "--accurate", store)
	e.Check(level(atRest))
	e.Logf("passed: the check is clean, memory and descriptors are level, and memory peaked at %.1f MiB", peak.Peak()/harness.MiB)
}

// load runs stress-ng for a time, and beside it fio and a compaction.
func load(e *harness.Env, store, dir string, length time.Duration, seed int) {
	args := slices.Concat([]string{"--temp-path", dir, "--verify", "--timeout", fmt.Sprint(int(length.Seconds()))}, stressLimits)
	for _, name := range stressors {
		args = append(args, "--"+name, "1")
	}
	stress := e.Start(e.Command("stress-ng", args...))
	fio := e.Start(e.Command("fio", fioArguments(e, dir, seed, "--do_verify=1")...))
	time.Sleep(length / 2)
	e.Run("filesys", "compact", store)
	fio.Wait()
	stress.Wait()
}

// fioArguments describes random writes, by system call and through a shared mapping,
// whose contents differ from seed to seed, so that a stale block fails too.
func fioArguments(e *harness.Env, dir string, seed int, mode string) []string {
	return []string{
		"--directory=" + dir, "--output=/dev/stderr", "--size=" + harness.Pick(e, "1m", "32m"), "--rw=randwrite",
		fmt.Sprintf("--verify_pattern=0x%08x%%o", seed+1), "--verify=pattern", "--verify_fatal=1", "--verify_state_save=0", "--end_fsync=1", mode,
		"--name=small", "--ioengine=psync", "--bs=4k",
		"--name=odd", "--ioengine=psync", "--bs=37k", "--fsync=64",
		"--name=mapped", "--ioengine=mmap", "--bs=16k",
	}
}

// usage is what the daemon holds.
type usage struct{ memory, descriptors float64 }

// settledUsage takes the least of some readings, since the daemon learns of closed files late.
func settledUsage(e *harness.Env, pid int) usage {
	var memory, descriptors []float64
	for range 10 {
		memory = append(memory, harness.Must(harness.AnonymousMemory(pid)))
		descriptors = append(descriptors, float64(len(harness.Must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))))))
		time.Sleep(harness.Pick[time.Duration](e, 10, 100) * time.Millisecond)
	}
	return usage{slices.Min(memory), slices.Min(descriptors)}
}

// What the garbage collector and a pool of pipes may add without anything leaking.
const (
	memoryGrowth     = 1.25
	memorySlack      = 16 * harness.MiB
	descriptorsSlack = 4
)

// level compares the last third of the cycles with the first.
func level(atRest []usage) error {
	third := len(atRest) / 3
	early, late := median(atRest[:third]), median(atRest[len(atRest)-third:])
	if late.memory > early.memory*memoryGrowth+memorySlack {
		return fmt.Errorf("the daemon's memory grew from %.1f to %.1f MiB", early.memory/harness.MiB, late.memory/harness.MiB)
	}
	if late.descriptors > early.descriptors+descriptorsSlack {
		return fmt.Errorf("the daemon's open descriptors grew from %.0f to %.0f", early.descriptors, late.descriptors)
	}
	return nil
}

func median(readings []usage) usage {
	var memory, descriptors []float64
	for _, u := range readings {
		memory, descriptors = append(memory, u.memory), append(descriptors, u.descriptors)
	}
	return usage{harness.Median(memory), harness.Median(descriptors)}
}
