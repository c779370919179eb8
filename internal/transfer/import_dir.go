package transfer

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

// sortedNames is how many names of a directory are held and sorted at a time.
const sortedNames = 1 << 16

var errChanged = errors.New("changed while it was being read; import it again")

// dirReader reads a directory tree into a pipe. A small file costs five system
// calls: open, fstat, flistxattr, read and close.
type dirReader struct {
	*job
	pipe    *pipe
	top     string
	links   linkTable
	scratch []byte
	noAtime int
}

type dirent struct {
	name string
	kind byte
}

func (j *job) readDirectory(p *pipe, top string) error {
	fd, err := unix.Open(top, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return describe(top, err)
	}
	defer unix.Close(fd)
	if j.Progress != nil {
		go j.measure(p.ctx, unix.AT_FDCWD, top+"/", make([]byte, maxXattr))
	}
	r := dirReader{job: j, pipe: p, top: top, scratch: make([]byte, maxXattr), noAtime: unix.O_NOATIME}
	defer r.links.close()
	return r.readOpen(fd, "")
}

// eachName calls visit for the names in a directory, in sorted runs. It returns
// the listing's error and visit's apart.
func eachName(fd int, scratch []byte, visit func(dirent) error) (listErr, visitErr error) {
	const lengthAt, typeAt, nameAt = 16, 18, 19 // struct linux_dirent64
	var names []dirent
	for ended := false; !ended; names = names[:0] {
		for !ended && len(names) < sortedNames {
			var n int
			n, listErr = retry(func() (int, error) { return unix.Getdents(fd, scratch) })
			ended = n <= 0
			for rest := scratch[:max(n, 0)]; len(rest) > 0; rest = rest[binary.NativeEndian.Uint16(rest[lengthAt:]):] {
				name := string(rest[nameAt : nameAt+bytes.IndexByte(rest[nameAt:], 0)])
				if name != "." && name != ".." {
					names = append(names, dirent{name, rest[typeAt]})
				}
			}
		}
		slices.SortFunc(names, func(a, b dirent) int { return strings.Compare(a.name, b.name) })
		for _, entry := range names {
			if err := visit(entry); err != nil {
				return nil, err
			}
		}
	}
	return listErr, nil
}

func (r *dirReader) flawed(path string, cause error) error {
	return r.pipe.send(&item{path: path, flaw: cause})
}

func (r *dirReader) readEntry(dir int, path string, entry dirent) error {
	if entry.kind != unix.DT_REG && entry.kind != unix.DT_DIR {
		var stat unix.Stat_t
		if err := unix.Fstatat(dir, entry.name, &stat, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return r.flawed(path, err)
		}
		if kind := stat.Mode & unix.S_IFMT; kind != unix.S_IFREG && kind != unix.S_IFDIR {
			return r.readSpecial(dir, entry.name, path, &stat)
		}
	}
	const flags = unix.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY | unix.O_CLOEXEC
	open := func() (int, error) { return unix.Openat(dir, entry.name, flags|r.noAtime, 0) }
	fd, err := retry(open)
	if errors.Is(err, unix.EPERM) && r.noAtime != 0 {
		r.noAtime = 0 // only for a file's owner
		fd, err = retry(open)
	}
	if err != nil {
		return r.flawed(path, err)
	}
	defer unix.Close(fd)
	return r.readOpen(fd, path)
}

func (r *dirReader) readOpen(fd int, path string) error {
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return r.flawed(path, err)
	}
	it := item{path: path, file: newFileOf(&stat)}
	if r.own[identityOf(&stat)] {
		return r.pipe.send(&item{path: path, notice: errors.New("passed over: it is the store itself")})
	}
	if sent, err := r.sendLink(&it, &stat); sent || err != nil {
		return err
	}
	it.xattrs, it.flaw = readXattrs(r.scratch,
		func(names []byte) (int, error) { return unix.Flistxattr(fd, names) },
		func(name string, value []byte) (int, error) { return unix.Fgetxattr(fd, name, value) })
	if it.flaw == nil && it.file.Mode.IsRegular() {
		return r.readContents(fd, it, &stat)
	}
	if err := r.pipe.send(&it); err != nil || !it.file.Mode.IsDir() {
		return err
	}
	listErr, err := eachName(fd, r.scratch, func(entry dirent) error { return r.readEntry(fd, joinPath(path, entry.name), entry) })
	if listErr != nil {
		return r.flawed(path, listErr)
	}
	return err
}

func newFileOf(stat *unix.Stat_t) tree.NewFile {
	file := tree.NewFile{
		Mode: unixmode.From(stat.Mode), UID: stat.Uid, GID: stat.Gid,
		Atime: time.Unix(stat.Atim.Unix()), Mtime: time.Unix(stat.Mtim.Unix()),
	}
	if file.Mode&fs.ModeDevice != 0 {
		file.Device = uint32(stat.Rdev)
	}
	return file
}

// sendLink sends a further name of a file that was sent before.
func (r *dirReader) sendLink(it *item, stat *unix.Stat_t) (sent bool, err error) {
	if stat.Nlink < 2 || it.file.Mode.IsDir() {
		return false, nil
	}
	if it.linkTo, err = r.links.find(identityOf(stat)); err != nil {
		return false, err
	} else if it.linkTo == "" {
		return false, r.links.add(identityOf(stat), it.path)
	}
	r.advance(stat.Size)
	return true, r.pipe.send(it)
}

func (r *dirReader) readSpecial(dir int, name, path string, stat *unix.Stat_t) error {
	it := item{path: path, file: newFileOf(stat)}
	if sent, err := r.sendLink(&it, stat); sent || err != nil {
		return err
	}
	if it.file.Mode.Type() == fs.ModeSymlink {
		n, err := unix.Readlinkat(dir, name, r.scratch)
		if err != nil {
			return r.flawed(path, err)
		}
		it.file.Target = string(r.scratch[:n])
	}
	whole := r.top + "/" + path
	if len(whole) >= unix.PathMax {
		whole = descriptorPath(dir, name)
	}
	it.xattrs, it.flaw = readXattrs(r.scratch,
		func(names []byte) (int, error) { return unix.Llistxattr(whole, names) },
		func(name string, value []byte) (int, error) { return unix.Lgetxattr(whole, name, value) })
	return r.pipe.send(&it)
}

// descriptorPath stands in for the *at forms that the calls on extended attributes lack.
func descriptorPath(dir int, name string) string {
	return fmt.Sprintf("/proc/self/fd/%d/%s", dir, name)
}

func readXattrs(scratch []byte, list func([]byte) (int, error), get func(string, []byte) (int, error)) ([]xattr, error) {
	// Asking for the size first spares the kernel a buffer for the many files that have none.
	n, err := list(nil)
	if n > 0 {
		n, err = list(scratch)
	}
	if n == 0 || errors.Is(err, unix.ENOTSUP) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("listing extended attributes: %w", err)
	}
	var xattrs []xattr
	for name := range strings.SplitSeq(string(scratch[:n-1]), "\x00") {
		if n, err := get(name, scratch); err == nil {
			xattrs = append(xattrs, xattr{name, bytes.Clone(scratch[:n])})
		} else if !errors.Is(err, unix.ENODATA) {
			return nil, fmt.Errorf("reading extended attribute %s: %w", name, err)
		}
	}
	return xattrs, nil
}

// readContents sends the bytes that the file had when it was opened, so one that
// grows cannot hold the import up.
func (r *dirReader) readContents(fd int, first item, stat *unix.Stat_t) error {
	size, dataEnd := stat.Size, stat.Size
	if stat.Blocks*512 < size {
		dataEnd = 0
	}
	piece := first
	for offset, pieces := int64(0), 1; ; pieces++ {
		if offset == dataEnd && offset < size {
			var start int64
			start, dataEnd = nextData(fd, offset, size)
			piece.hole, offset = start-offset, start
		}
		if offset < dataEnd {
			room, err := r.pipe.room(dataEnd - offset)
			if err != nil {
				return err
			}
			n, err := retry(func() (int, error) { return unix.Pread(fd, room, offset) })
			if n == 0 {
				err = errChanged
			}
			piece.data, piece.flaw = room[:max(n, 0)], err
			offset += int64(len(piece.data))
		}
		piece.more = offset < size && piece.flaw == nil
		r.advance(piece.hole + int64(len(piece.data)))
		if !piece.more && piece.flaw == nil && pieces > 1 && rewritten(fd, stat) {
			piece.flaw = errChanged
		}
		if err := r.pipe.send(&piece); err != nil || !piece.more {
			return err
		}
		piece = item{}
	}
}

// rewritten reports whether a file has changed other than by growing, as a log does.
func rewritten(fd int, before *unix.Stat_t) bool {
	var after unix.Stat_t
	return unix.Fstat(fd, &after) == nil && after.Mtim != before.Mtim && after.Size <= before.Size
}

func nextData(fd int, offset, size int64) (start, end int64) {
	start, err := unix.Seek(fd, offset, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) || err == nil && start >= size {
		return size, size
	}
	if err == nil {
		end, err = unix.Seek(fd, start, unix.SEEK_HOLE)
	}
	if err != nil || start < offset || end <= start {
		return offset, size
	}
	return start, min(end, size)
}

// measure adds up the sizes under a directory, for the time left.
func (j *job) measure(ctx context.Context, parent int, name string, scratch []byte) {
	var stat unix.Stat_t
	if unix.Fstatat(parent, name, &stat, unix.AT_SYMLINK_NOFOLLOW) != nil || j.own[identityOf(&stat)] {
		return
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFREG {
		j.Progress.AddTotal(stat.Size)
		return
	}
	fd, err := unix.Openat(parent, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	_, _ = eachName(fd, scratch, func(entry dirent) error { // the import itself reports errors
		j.measure(ctx, fd, entry.name, scratch)
		return ctx.Err()
	})
}
