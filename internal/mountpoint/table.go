// Package mountpoint attaches FUSE connections to directories, detaches them, and
// finds them in the kernel's mount table.
package mountpoint

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	subtype = "seqfs"
	// Type is how the mount table and fstab spell our mounts.
	Type = "fuse." + subtype
)

// Mount is one of our mounts in the table.
type Mount struct {
	Dir      string
	Source   string
	Device   string // "major:minor"
	Owner    uint32
	ReadOnly bool
	// Covered is set if another file system is mounted on top, which is then what Dir names.
	Covered bool

	id string
}

// List returns our mounts, oldest first.
func List() ([]Mount, error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	return parseTable(string(table)), err
}

// Find returns the mount at a path that [Resolve] gave.
func Find(dir string) (mount Mount, found bool, err error) {
	mounts, err := List()
	for _, mount := range slices.Backward(mounts) {
		if mount.Dir == dir {
			return mount, true, nil
		}
	}
	return Mount{}, false, err
}

// parseTable reads the format described in proc_pid_mountinfo(5).
func parseTable(table string) []Mount {
	var mounts []Mount
	children := map[[2]string]bool{} // by the parent's id and the directory
	for line := range strings.Lines(table) {
		before, after, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		place, system := strings.Split(before, " "), strings.Split(after, " ")
		if len(place) < 6 || len(system) < 3 {
			continue
		}
		if children[[2]string{place[1], unescape(place[4])}] = true; system[0] != Type {
			continue
		}
		mount := Mount{id: place[0], Device: place[2], Dir: unescape(place[4]), Source: unescape(system[1])}
		for option := range strings.SplitSeq(place[5]+","+system[2], ",") {
			if owner, ok := strings.CutPrefix(option, "user_id="); ok {
				id, _ := strconv.ParseUint(owner, 10, 32)
				mount.Owner = uint32(id)
			}
			mount.ReadOnly = mount.ReadOnly || option == "ro"
		}
		mounts = append(mounts, mount)
	}
	for i, mount := range mounts {
		mounts[i].Covered = children[[2]string{mount.id, mount.Dir}]
	}
	return mounts
}

var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`, `\043`, "#").Replace

// Resolve returns a path as the mount table spells it. It asks nothing of a file
// system mounted there, which may be dead or another user's.
func Resolve(path string) (string, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	return os.Readlink(fmt.Sprintf("/proc/self/fd/%d", fd))
}

// Dead reports whether the mount's daemon has died.
func (m Mount) Dead() bool {
	// Unlike stat, statfs is never answered from the kernel's cache.
	var stat unix.Statfs_t
	err := unix.Statfs(m.Dir, &stat)
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}
