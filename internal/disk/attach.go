package disk

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

var attached struct {
	sync.RWMutex
	byPrefix map[string]Backend
}

// Attach sends every path at or under prefix to backend, until detach is called.
func Attach(prefix string, backend Backend) (detach func()) {
	prefix = filepath.Clean(prefix)
	attached.Lock()
	defer attached.Unlock()
	if attached.byPrefix == nil {
		attached.byPrefix = map[string]Backend{}
	}
	attached.byPrefix[prefix] = backend
	return func() {
		attached.Lock()
		defer attached.Unlock()
		delete(attached.byPrefix, prefix)
	}
}

func route(path string) (Backend, string) {
	attached.RLock()
	defer attached.RUnlock()
	if len(attached.byPrefix) > 0 {
		clean := filepath.Clean(path)
		for prefix := clean; ; {
			if backend, ok := attached.byPrefix[prefix]; ok {
				return backend, clean
			}
			cut := strings.LastIndexByte(prefix, '/')
			if cut <= 0 {
				break
			}
			prefix = prefix[:cut]
		}
	}
	return system{}, path
}

// IsLocal reports whether the operating system knows the path.
func IsLocal(path string) bool {
	backend, _ := route(path)
	return backend == Backend(system{})
}

// Open opens a file for reading.
func Open(path string) (File, error) { return OpenFile(path, os.O_RDONLY, 0) }

// OpenFile is like [os.OpenFile].
func OpenFile(path string, flag int, perm fs.FileMode) (File, error) {
	backend, path := route(path)
	return backend.OpenFile(path, flag, perm)
}

// Stat describes a path, following symbolic links.
func Stat(path string) (Info, error) {
	backend, path := route(path)
	return backend.Stat(path)
}

// ReadDir lists a directory, sorted by name.
func ReadDir(path string) ([]Entry, error) {
	backend, path := route(path)
	return backend.ReadDir(path)
}

// Mkdir makes one directory.
func Mkdir(path string, perm fs.FileMode) error {
	backend, path := route(path)
	return backend.Mkdir(path, perm)
}

// Remove deletes a file or an empty directory.
func Remove(path string) error {
	backend, path := route(path)
	return backend.Remove(path)
}

// Rename moves a name within one backend, replacing a file at the target.
func Rename(from, to string) error {
	backend, from := route(from)
	_, to = route(to)
	return backend.Rename(from, to)
}

// Link gives a file a second name within one backend, which must be free.
func Link(from, to string) error {
	backend, from := route(from)
	_, to = route(to)
	return backend.Link(from, to)
}

// SetModTime sets a path's modification time.
func SetModTime(path string, modTime time.Time) error {
	backend, path := route(path)
	return backend.SetModTime(path, modTime)
}

// SyncDir makes a directory's names durable.
func SyncDir(path string) error {
	backend, path := route(path)
	return backend.SyncDir(path)
}

// SpaceAt reports the room on the disk that holds path.
func SpaceAt(path string) (Space, error) {
	backend, path := route(path)
	return backend.Space(path)
}
