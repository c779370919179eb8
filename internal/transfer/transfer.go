// Package transfer copies files between a tree and the outside: directories and
// tar streams. Its memory grows with neither the number of files nor their size.
package transfer

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Options is what imports and exports share.
type Options struct {
	// Own names the store itself, and where it is mounted. These are neither read
	// as a source nor written to.
	Own []string
	// Warn is told of each entry that is rejected or passed over.
	Warn func(error)
	// Progress may be nil.
	Progress Progress
}

// Progress counts bytes, from any goroutine.
type Progress interface {
	Add(done int64)
	AddTotal(total int64)
}

// Summary is what a transfer did.
type Summary struct {
	Files       int64 `json:"files"` // everything but directories
	Directories int64 `json:"directories"`
	Bytes       int64 `json:"bytes"`
	Replaced    int64 `json:"replaced"`
	// Rejected counts the entries that were left out, or not copied exactly.
	Rejected int64 `json:"rejected"`
}

// job is the state that imports and exports share.
type job struct {
	Options
	summary Summary
	own     map[identity]bool
	// source goes before the path of an entry in a message.
	source string
}

type identity struct{ device, inode uint64 }

func identityOf(stat *unix.Stat_t) identity { return identity{stat.Dev, stat.Ino} }

func newJob(options Options) job {
	j := job{Options: options, own: map[identity]bool{}}
	for _, path := range options.Own {
		if stat := (unix.Stat_t{}); unix.Stat(path, &stat) == nil {
			j.own[identityOf(&stat)] = true
		}
	}
	return j
}

// isOwn reports whether a path, which need not exist, is in the store or on a mount of it.
func (j *job) isOwn(path string) bool {
	for len(path) > 1 {
		if _, err := os.Stat(path); err == nil {
			break
		}
		path = filepath.Dir(path)
	}
	// Going up by ".." follows the real directories, whatever links led here.
	var last identity
	for ; ; path += "/.." {
		var stat unix.Stat_t
		if unix.Stat(path, &stat) != nil || identityOf(&stat) == last {
			return false
		}
		if last = identityOf(&stat); j.own[last] {
			return true
		}
	}
}

func (j *job) reject(path string, cause error) {
	j.summary.Rejected++
	j.Warn(describe(j.source+path, cause))
}

func describe(path string, cause error) error {
	const longest = 1024
	if len(path) > longest {
		path = path[:longest] + "..."
	}
	if path == "" {
		path = "."
	}
	return fmt.Errorf("%s: %w", path, cause)
}

func (j *job) advance(bytes int64) {
	if j.Progress != nil {
		j.Progress.Add(bytes)
	}
}

type xattr struct {
	name  string
	value []byte
}

// maxXattr is the kernel's limit on a value, and on a list of names.
const maxXattr = 64 << 10

func splitPath(path string) (dir, name string) {
	cut := strings.LastIndexByte(path, '/')
	return path[:max(cut, 0)], path[cut+1:]
}

func joinPath(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}

// within reports whether path is dir or lies below it. The top is "".
func within(path, dir string) bool {
	return dir == "" || strings.HasPrefix(path, dir) && (len(path) == len(dir) || path[len(dir)] == '/')
}

// retry repeats a system call that a signal cut short, as network and FUSE file systems let happen.
func retry(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); err != unix.EINTR { //nolint:errorlint // a bare errno, on a hot path
			return n, err
		}
	}
}
