package remote

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

var uid, gid = uint32(os.Getuid()), uint32(os.Getgid())

// ioError is a failure to fetch. It is EIO whatever the cause, so that a missing
// object never passes for a missing file, nor a refused connection for an errno.
type ioError struct{ cause error }

func (e ioError) Error() string { return e.cause.Error() }

func (e ioError) Unwrap() []error {
	classes := []error{syscall.EIO}
	for _, class := range []error{fault.ErrDamaged, context.Canceled} {
		if errors.Is(e.cause, class) {
			classes = append(classes, class)
		}
	}
	return classes
}

// resolve finds a path in the newest head.
func (s *source) resolve(op, name string) (*view, *entry, error) {
	current, inside := s.view.Load(), strings.TrimPrefix(name[len(s.root):], "/")
	if s.plain {
		inside = path.Join(plainName, inside)
	} else if inside == "" {
		return current, &entry{name: ".", mode: fs.ModeDir | 0o700}, nil
	}
	found, exists, err := current.find(s.ctx, inside)
	if err != nil {
		return nil, nil, ioError{err}
	} else if !exists {
		return nil, nil, &fs.PathError{Op: op, Path: name, Err: syscall.ENOENT}
	}
	return current, found, nil
}

func (s *source) info(in *view, of *entry) disk.Info {
	info := disk.Info{
		Size: of.size, Mode: of.mode, ModTime: of.modTime, UID: uid, GID: gid,
		Identity: disk.Identity{Device: xxhash.Sum64String(s.root), Inode: of.identity},
	}
	if of.mode.IsDir() {
		// Any push may have changed a listing, and that is how pollers find out.
		info.ModTime = in.Time
	}
	return info
}

func (s *source) Stat(name string) (disk.Info, error) {
	in, found, err := s.resolve("stat", name)
	if err != nil {
		return disk.Info{}, err
	}
	return s.info(in, found), nil
}

func (s *source) OpenFile(name string, flag int, _ fs.FileMode) (disk.File, error) {
	if flag&(os.O_WRONLY|os.O_RDWR|os.O_CREATE|os.O_TRUNC) != 0 {
		return nil, readOnly("open", name)
	}
	in, found, err := s.resolve("open", name)
	if err != nil {
		return nil, err
	}
	opened := &openFile{source: s, path: name}
	opened.state.Store(&fileState{view: in, entry: found, checked: in})
	return opened, nil
}

func (s *source) ReadDir(name string) ([]disk.Entry, error) {
	in, dir, err := s.resolve("list", name)
	if err != nil {
		return nil, err
	} else if !dir.mode.IsDir() {
		return nil, &fs.PathError{Op: "list", Path: name, Err: syscall.ENOTDIR}
	}
	found, err := in.list(s.ctx, dir.name)
	if err != nil {
		return nil, ioError{err}
	}
	entries := make([]disk.Entry, len(found))
	for i, child := range found {
		entries[i] = disk.Entry{Name: path.Base(child.name), Type: child.mode.Type()}
	}
	return entries, nil
}

// Space reports a full disk of the store's size.
func (s *source) Space(string) (disk.Space, error) { return disk.Space{Total: s.view.Load().Size}, nil }

func readOnly(op, name string) error { return &fs.PathError{Op: op, Path: name, Err: syscall.EROFS} }

func (s *source) Mkdir(name string, _ fs.FileMode) error    { return readOnly("mkdir", name) }
func (s *source) Remove(name string) error                  { return readOnly("remove", name) }
func (s *source) Rename(from, _ string) error               { return readOnly("rename", from) }
func (s *source) Link(from, _ string) error                 { return readOnly("link", from) }
func (s *source) SetModTime(name string, _ time.Time) error { return readOnly("set time of", name) }
func (s *source) SyncDir(string) error                      { return nil }
