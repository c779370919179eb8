package fsengine

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

// record is one that the index led to. It is valid while the volume stays unchanged.
type record struct {
	fsrecord.Record
	offset int64
	value  fslog.Value
}

func (v *volume) isPending(offset int64) bool { return v.pending.open && offset == v.pending.offset }

func (v *volume) readRecord(offset int64, id uint64, r *record) (err error) {
	r.offset = offset
	if v.isPending(offset) {
		r.Record = v.pending.Record
	} else if r.value, err = v.log.Record(offset, &r.Record); err != nil {
		return err
	}
	if r.ID != id {
		return v.mismatch(fmt.Sprintf("the record at byte %d is not about inode %d", offset, id))
	}
	return nil
}

// mismatch reports an index that is sound in itself but disagrees with the log.
func (v *volume) mismatch(cause string) error {
	return fmt.Errorf("%s: the index is %w: %s; run: %s", v.dir, tree.ErrDamaged, cause, command("check", v.dir))
}

// newest reads an inode's newest record, with the attributes brought up to date.
func (v *volume) newest(id uint64, r *record) error {
	row, err := v.index.Get(fsindex.Inodes, fsindex.Key{A: id})
	if err != nil {
		return err
	} else if row.X == 0 {
		return syscall.ESTALE
	}
	if err := v.readRecord(int64(row.X), id, r); err != nil || !r.IsDir() {
		return err
	}
	// A directory's own record is not rewritten for each name that comes or goes.
	touch, err := v.index.Get(fsindex.Touches, fsindex.Key{A: id})
	if touch.X > row.X {
		r.Mtime = fsrecord.TimeAt(int64(touch.Y))
		r.Ctime = r.Mtime
	}
	return err
}

func (v *volume) inode(id uint64) (fsrecord.Inode, error) {
	var r record
	err := v.newest(id, &r)
	return r.Inode, err
}

func attrOf(inode *fsrecord.Inode) tree.Attr {
	attr := tree.Attr{
		ID: tree.ID(inode.ID), Mode: unixmode.From(inode.Mode), Links: inode.Links, UID: inode.UID, GID: inode.GID,
		Device: inode.Device, Size: inode.Size, Allocated: inode.Allocated,
		Atime: inode.Atime.Std(), Mtime: inode.Mtime.Std(), Ctime: inode.Ctime.Std(),
	}
	if inode.Stamp != 0 {
		attr.Stamp = time.Unix(0, inode.Stamp)
	}
	return attr
}

// bytesOf spares the hot paths a copy of each name. Nothing writes to a name.
func bytesOf(name string) []byte { return unsafe.Slice(unsafe.StringData(name), len(name)) }

// entry is a name in a directory, with what it leads to.
type entry struct {
	fsrecord.Name
	target typed // 0 if the name is free
}

func (e *entry) id() uint64  { return e.target.number() }
func (e *entry) isDir() bool { return e.target.mode() == syscall.S_IFDIR }

func (v *volume) find(dir uint64, name string) (entry, error) {
	if len(name) > tree.MaxName {
		return entry{}, syscall.ENAMETOOLONG
	}
	found := entry{Name: fsrecord.Name{Dir: dir, Name: bytesOf(name)}}
	row, err := v.index.Get(fsindex.Names, v.nameKey(dir, found.Name.Name))
	found.Serial, found.target = row.Y, typed(row.X)
	return found, err
}

// lookup reads the newest record of what a name leads to.
func (v *volume) lookup(dir uint64, name string, r *record) error {
	found, err := v.find(dir, name)
	if err != nil {
		return err
	} else if found.target == 0 {
		return v.absent(dir)
	}
	return v.newest(found.id(), r)
}

// absent says why a name is not there.
func (v *volume) absent(dir uint64) error {
	if err := v.expectDir(dir); err != nil {
		return err
	}
	return syscall.ENOENT
}

func (v *volume) expectDir(dir uint64) error {
	if dir == rootID {
		return nil
	}
	row, err := v.index.Get(fsindex.Inodes, fsindex.Key{A: dir})
	if err == nil && row.X == 0 {
		return syscall.ESTALE
	} else if err == nil && typed(row.Y).mode() != syscall.S_IFDIR {
		return syscall.ENOTDIR
	}
	return err
}

// home returns one of an inode's names; Dir is 0 if it has none.
func (v *volume) home(id uint64) (name fsrecord.Name, err error) {
	if err := v.scanOf(fsindex.Links, id, 0, func(c *fsindex.Cursor) bool {
		name.Dir, name.Serial = c.X, c.B
		return false
	}); err != nil || name.Dir == 0 {
		return name, err
	}
	_, name.Name, err = v.index.GetEntry(fsindex.Key{A: name.Dir, B: name.Serial})
	return name, err
}

// pathFinder gives inodes their paths, remembering the last directory's.
type pathFinder struct {
	dir    uint64
	prefix string
}

// path starts with "?" for an inode that cannot be reached from the root.
func (f *pathFinder) path(v *volume, id uint64) (string, error) {
	if id == rootID {
		return ".", nil
	}
	name, err := v.home(id)
	if err != nil || name.Dir == 0 {
		return fmt.Sprintf("?inode-%d", id), err
	}
	return f.join(v, name.Dir, name.Name)
}

func (f *pathFinder) join(v *volume, dir uint64, name []byte) (string, error) {
	if dir != f.dir {
		parts := []string{""}
		for id := dir; id != rootID; {
			above, err := v.home(id)
			if err != nil {
				return "", err
			} else if above.Dir == 0 || int64(len(parts)) > v.state.Records {
				parts = append(parts, fmt.Sprintf("?inode-%d", id))
				break
			}
			parts, id = append(parts, string(above.Name)), above.Dir
		}
		slices.Reverse(parts)
		f.dir, f.prefix = dir, strings.Join(parts, "/")
	}
	return f.prefix + string(name), nil
}
