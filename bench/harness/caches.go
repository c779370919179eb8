package harness

import (
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Sync makes all that was written under the work directory durable. Each trial starts
// with one, so a side that ends with it pays for its own writes only.
func (e *Env) Sync() {
	// Flushing the whole disk hundreds of times would slow the tests that run beside us.
	if e.Tiny {
		return
	}
	dir := Must(os.Open(e.Work))
	defer dir.Close()
	e.Check(unix.Syncfs(int(dir.Fd())))
}

// DropCaches empties the kernel's page, inode and directory caches, which takes
// root. At the tiny size it leaves them alone.
func (e *Env) DropCaches() {
	if e.Tiny {
		return
	}
	unix.Sync()
	e.Check(os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0))
}

// Evict drops files, or all files under directories, from the page cache.
func (e *Env) Evict(paths ...string) {
	e.eachFile(paths, func(path string, _ int64) {
		file := Must(os.Open(path))
		defer file.Close()
		e.Check(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	})
}

// Warm reads files, or all files under directories, into the page cache.
func (e *Env) Warm(paths ...string) {
	buffer := make([]byte, 1<<20)
	e.eachFile(paths, func(path string, size int64) {
		file := Must(os.Open(path))
		defer file.Close()
		for size > 0 {
			size -= int64(Must(file.Read(buffer)))
		}
	})
}

// Measure counts the regular files at or under the paths, and adds up their sizes.
func (e *Env) Measure(paths ...string) (files, bytes int64) {
	e.eachFile(paths, func(_ string, size int64) {
		files++
		bytes += size
	})
	return files, bytes
}

func (e *Env) eachFile(roots []string, visit func(path string, size int64)) {
	for _, root := range roots {
		e.Check(filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			e.Check(err)
			if entry.Type().IsRegular() {
				visit(path, Must(entry.Info()).Size())
			}
			return nil
		}))
	}
}
