package transfer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

// dirWriter makes every entry by one checked name in a directory that it holds
// open, and follows no symbolic link, so nothing lands outside the destination.
type dirWriter struct {
	*exporter
	uid int
	// open holds the directories from the destination down to the last one used.
	open []outputDir
}

type outputDir struct {
	fd int
	// entry is applied on leaving, since it may forbid writing and each new file moves its times.
	entry *exported
	path  string
}

// ExportDir copies a tree into a directory, durably. If the directory is missing,
// it is made with the attributes of the tree's top. A file already
// there is replaced only by a whole new one.
func ExportDir(ctx context.Context, t tree.Tree, dest string, options ExportOptions) (Summary, error) {
	e, err := newExporter(ctx, t, options, 1<<20)
	if err != nil {
		return Summary{}, err
	}
	if e.isOwn(dest) {
		return Summary{}, fmt.Errorf("%s is the store itself, or inside it; export to another directory", dest)
	}
	if options.DryRun {
		return e.rehearse(dest)
	}
	_, missing := os.Lstat(dest)
	if err := os.MkdirAll(dest, 0o777); err != nil {
		return Summary{}, fmt.Errorf("%w; export to a directory, or to - for a tar stream", err)
	}
	top, err := os.Open(dest)
	if err != nil {
		return Summary{}, err
	}
	defer top.Close()
	w := dirWriter{exporter: e, uid: os.Geteuid(), open: []outputDir{{fd: int(top.Fd())}}}
	err = e.walk(w.write)
	w.leave("")
	if err != nil {
		return e.summary, err
	}
	if missing != nil && e.only == "" {
		root := exported{name: ".", Attr: e.top}
		root.xattrs, _ = e.readXattrs(e.top.ID) // the top's own attributes are a courtesy
		w.applyAttributes(w.open[0].fd, w.open[0].fd, ".", &root)
	}
	return e.summary, os.NewSyscallError("syncfs", unix.Syncfs(w.open[0].fd))
}

// leave closes the open directories that path is not in.
func (w *dirWriter) leave(path string) {
	for last := w.open[len(w.open)-1]; !within(path, last.path); last = w.open[len(w.open)-1] {
		w.open = w.open[:len(w.open)-1]
		w.applyAttributes(last.fd, w.open[len(w.open)-1].fd, last.entry.name, last.entry)
		unix.Close(last.fd)
	}
}

func (w *dirWriter) write(file *exported) error {
	dirPath, _ := splitPath(file.path)
	w.leave(dirPath)
	dir := w.open[len(w.open)-1].fd
	if file.Mode.IsDir() {
		return outputError(w.writeDirectory(dir, file))
	}
	err := w.create(dir, file.name, file)
	if errors.Is(err, unix.EEXIST) {
		err = w.replace(dir, file)
	}
	return outputError(err)
}

// outputError lets the export go on unless the destination as a whole has failed.
func outputError(err error) error {
	if err == nil || errors.As(err, &entryError{}) || errors.Is(err, context.Canceled) {
		return err
	}
	for _, errno := range []unix.Errno{unix.ENOSPC, unix.EDQUOT, unix.EROFS, unix.EIO} {
		if errors.Is(err, errno) {
			return fmt.Errorf("writing to the destination: %w", err)
		}
	}
	return entryError{err}
}

var errOwn = errors.New("the store itself is in the way")

func (w *dirWriter) writeDirectory(parent int, file *exported) error {
	err := unix.Mkdirat(parent, file.name, 0o700)
	if errors.Is(err, unix.EEXIST) {
		err = w.reuseDirectory(parent, file.name)
	}
	if err != nil {
		return err
	}
	fd, err := unix.Openat(parent, file.name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err == nil {
		w.open = append(w.open, outputDir{fd, file, file.path})
	}
	return err
}

func (w *dirWriter) reuseDirectory(parent int, name string) error {
	var stat unix.Stat_t
	switch err := unix.Fstatat(parent, name, &stat, unix.AT_SYMLINK_NOFOLLOW); {
	case err != nil:
		return err
	case w.own[identityOf(&stat)]:
		return errOwn
	case stat.Mode&unix.S_IFMT != unix.S_IFDIR:
		if err := unix.Unlinkat(parent, name, 0); err != nil {
			return err
		}
		w.summary.Replaced++
		return unix.Mkdirat(parent, name, 0o700)
	case stat.Mode&0o700 != 0o700 && w.uid != 0:
		return chmodAt(parent, name, stat.Mode&0o7777|0o700) // read-only, from an earlier export
	}
	return nil
}

func (w *dirWriter) replace(dir int, file *exported) error {
	var stat unix.Stat_t
	if unix.Fstatat(dir, file.name, &stat, unix.AT_SYMLINK_NOFOLLOW) == nil && w.own[identityOf(&stat)] {
		return errOwn
	}
	temporary := temporaryName()
	if err := w.create(dir, temporary, file); err != nil {
		return err
	}
	err := unix.Renameat(dir, temporary, dir, file.name)
	_ = unix.Unlinkat(dir, temporary, 0) // left by a failure, or by renaming one link of a file to another
	if err == nil {
		w.summary.Replaced++
	}
	return err
}

// create makes anything but a directory under a free name, or leaves nothing there.
func (w *dirWriter) create(dir int, name string, file *exported) (err error) {
	if file.linkTo != "" {
		if err = unix.Linkat(w.open[0].fd, file.linkTo, dir, name, 0); err == nil || errors.Is(err, unix.EEXIST) {
			return err
		}
		w.reject(file.path, fmt.Errorf("exported as a copy, not as a hard link to %s: %w", file.linkTo, err))
	}
	switch file.Mode.Type() {
	case 0:
		return w.createRegular(dir, name, file)
	case fs.ModeSymlink:
		err = unix.Symlinkat(file.target, dir, name)
	default:
		err = unix.Mknodat(dir, name, unixmode.To(file.Mode.Type())|0o600, int(file.Device))
	}
	if err == nil {
		w.applyAttributes(-1, dir, name, file)
	}
	return err
}

func (w *dirWriter) createRegular(dir int, name string, file *exported) error {
	fd, err := retry(func() (int, error) {
		return unix.Openat(dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	})
	if err != nil {
		return err
	}
	var end int64
	err = w.eachSpan(file, func(run span) error {
		end = run.end
		return w.copySpan(file.ID, run, func(data []byte, offset int64) error { return writeAt(fd, data, offset) })
	})
	if err == nil && end < file.Size {
		err = unix.Ftruncate(fd, file.Size)
	}
	if err == nil {
		w.applyAttributes(fd, dir, name, file)
	}
	if closeErr := unix.Close(fd); err == nil {
		err = closeErr
	}
	if err != nil {
		_ = unix.Unlinkat(dir, name, 0) // the cause matters more
	}
	return err
}

func writeAt(fd int, data []byte, offset int64) error {
	for len(data) > 0 {
		n, err := retry(func() (int, error) { return unix.Pwrite(fd, data, offset) })
		if err != nil {
			return err
		}
		data, offset = data[n:], offset+int64(n)
	}
	return nil
}

// applyAttributes works through fd, or by name if that is -1. The owner goes
// first, since changing it clears set-user-ID bits and capabilities.
func (w *dirWriter) applyAttributes(fd, dir int, name string, file *exported) {
	check := func(what string, err error) {
		if err != nil {
			w.reject(file.path, fmt.Errorf("exported without its %s: %w", what, err))
		}
	}
	owned := int(file.UID) == w.uid
	if w.uid == 0 || owned {
		var err error
		if fd >= 0 {
			err = unix.Fchown(fd, int(file.UID), int(file.GID))
		} else {
			err = unix.Fchownat(dir, name, int(file.UID), int(file.GID), unix.AT_SYMLINK_NOFOLLOW)
		}
		if owned = err == nil; w.uid == 0 {
			check("owner", err)
		}
	}
	for _, x := range file.xattrs {
		if fd >= 0 {
			check("extended attribute "+x.name, unix.Fsetxattr(fd, x.name, x.value, 0))
		} else {
			check("extended attribute "+x.name, unix.Lsetxattr(descriptorPath(dir, name), x.name, x.value, 0))
		}
	}
	times := []unix.Timespec{timespecOf(file.Atime), timespecOf(file.Mtime)}
	check("times", unix.UtimesNanoAt(dir, name, times, unix.AT_SYMLINK_NOFOLLOW))
	mode := unixmode.To(file.Mode) & 0o7777
	if !owned && !file.Mode.IsDir() {
		mode &^= unix.S_ISUID | unix.S_ISGID // they would lend the wrong user's rights
	}
	if fd >= 0 {
		check("mode", unix.Fchmod(fd, mode))
	} else if file.Mode.Type() != fs.ModeSymlink {
		check("mode", chmodAt(dir, name, mode))
	}
}

// chmodAt refuses a symbolic link that has taken the name, where the kernel can (from 6.6).
func chmodAt(dir int, name string, mode uint32) error {
	err := unix.Fchmodat(dir, name, mode, unix.AT_SYMLINK_NOFOLLOW)
	if stat := (unix.Stat_t{}); err != nil && unix.Fstatat(dir, name, &stat, unix.AT_SYMLINK_NOFOLLOW) == nil && stat.Mode&unix.S_IFMT != unix.S_IFLNK {
		return unix.Fchmodat(dir, name, mode, 0)
	}
	return err
}

func timespecOf(t time.Time) unix.Timespec {
	if t.IsZero() {
		return unix.Timespec{Nsec: unix.UTIME_OMIT}
	}
	spec, _ := unix.TimeToTimespec(t) // fails only where seconds have 32 bits
	return spec
}
