package fsengine

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

// Lookup implements [tree.Tree].
func (e *Engine) Lookup(dir tree.ID, name string) (attr tree.Attr, err error) {
	err = e.view(func(v *volume) error {
		var r record
		if err := v.lookup(uint64(dir), name, &r); err != nil {
			return err
		}
		attr = attrOf(&r.Inode)
		return nil
	})
	return attr, err
}

// viewFile runs a read of an inode's newest record.
func (e *Engine) viewFile(id tree.ID, read func(*volume, record) error) error {
	return e.view(func(v *volume) error {
		var r record
		if err := v.newest(uint64(id), &r); err != nil {
			return err
		}
		return read(v, r)
	})
}

// Stat implements [tree.Tree].
func (e *Engine) Stat(id tree.ID) (attr tree.Attr, err error) {
	err = e.viewFile(id, func(_ *volume, r record) error {
		attr = attrOf(&r.Inode)
		return nil
	})
	return attr, err
}

// ReadAt implements [tree.Tree].
func (e *Engine) ReadAt(id tree.ID, into []byte, offset int64) (n int, err error) {
	err = e.viewFile(id, func(v *volume, r record) error {
		n, err = v.readAt(&r, into, offset)
		return err
	})
	return n, err
}

// NextData implements [tree.Sparse].
func (e *Engine) NextData(id tree.ID, offset int64) (start, end int64, err error) {
	err = e.viewFile(id, func(v *volume, r record) error {
		start, end, err = v.nextData(&r.Inode, max(offset, 0))
		return err
	})
	return start, end, err
}

const largestBatch = 256

var batches = sync.Pool{New: func() any { return new([largestBatch]tree.Entry) }}

// List implements [tree.Tree]. Entries come in the order of their making.
func (e *Engine) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	pooled := batches.Get().(*[largestBatch]tree.Entry)
	defer batches.Put(pooled)
	// Batches start small, since many callers stop early.
	for size := 32; ; size = min(2*size, largestBatch) {
		batch := pooled[:0]
		if err := e.view(func(v *volume) error {
			if err := v.expectDir(uint64(dir)); err != nil {
				return err
			}
			return v.scanOf(fsindex.Entries, uint64(dir), cursor+1, func(c *fsindex.Cursor) bool {
				batch = append(batch, v.listed(c.B, typed(c.X), c.Name))
				return len(batch) < size
			})
		}); err != nil {
			return err
		}
		for i := range batch {
			if !yield(batch[i]) {
				return nil
			}
		}
		if len(batch) < size {
			return nil
		}
		cursor = batch[size-1].Cursor
	}
}

func (v *volume) listed(serial uint64, target typed, name []byte) tree.Entry {
	listed := tree.Entry{Name: string(name), Cursor: serial}
	var r record
	if listed.Err = v.newest(target.number(), &r); listed.Err == nil {
		listed.Attr = attrOf(&r.Inode)
	} else {
		listed.Attr = tree.Attr{ID: tree.ID(target.number()), Mode: unixmode.From(target.mode())}
	}
	return listed
}

// Parent implements [tree.Parenter]. The root, and a removed directory, have the root.
func (e *Engine) Parent(dir tree.ID) (parent tree.ID, err error) {
	err = e.view(func(v *volume) error {
		name, err := v.home(uint64(dir))
		parent = tree.ID(max(name.Dir, rootID))
		return err
	})
	return parent, err
}

// Usage implements [tree.Reporter].
func (e *Engine) Usage() (usage tree.Usage, err error) {
	err = e.view(func(v *volume) error {
		live := v.liveBytes()
		usage = tree.Usage{
			Files: v.state.Files, Directories: v.state.Directories - 1, ContentBytes: v.state.Size,
			LiveBytes: live, DeadBytes: v.state.Covered - live,
			IndexBytes: v.index.Bytes() + v.manifest.Size, UnsyncedBytes: max(v.state.Covered-v.log.Synced(), 0),
		}
		if usage.ContentBytes < 0 { // huge sparse files add up to more than the sum can hold
			usage.ContentBytes = math.MaxInt64
		}
		if failure := v.log.Failure(); failure != nil {
			usage.Failure = failure.Error()
		}
		return nil
	})
	return usage, err
}

// HistoryStart is the earliest time that [Options.At] takes.
func (e *Engine) HistoryStart() (start time.Time) {
	_ = e.view(func(v *volume) error { // a closed store has no history
		start = time.Unix(0, v.horizon)
		return nil
	})
	return start
}

// AppendOnly reports whether the store is of the append type.
func (e *Engine) AppendOnly() bool { return e.appendOnly }

// resolvedDirs is how many directories are remembered, each in the slot of its path's hash.
const resolvedDirs = 4096

// resolvedDir is a directory that a path led to.
type resolvedDir struct {
	path     string
	id       uint64
	reshapes uint64
}

// ErrIndirect says that a path leads through a symbolic link, which the caller must follow.
var ErrIndirect error = syscall.ELOOP

// resolve splits a clean path into its directory and its last name.
func (e *Engine) resolve(v *volume, from tree.ID, path string) (dir uint64, name string, err error) {
	cut := strings.LastIndexByte(path, '/')
	if cut < 0 {
		return uint64(from), path, nil
	}
	slot := &e.dirs[xxhash.Sum64String(path[:cut])%resolvedDirs]
	last := slot.Load()
	if last != nil && last.reshapes == v.reshapes && from == tree.Root && last.path == path[:cut] {
		return last.id, path[cut+1:], nil
	}
	dir = uint64(from)
	for part := range strings.SplitSeq(path[:cut], "/") {
		found, err := v.find(dir, part)
		switch {
		case err != nil:
			return 0, "", err
		case found.target == 0:
			return 0, "", syscall.ENOENT
		case found.target.mode() == syscall.S_IFLNK:
			return 0, "", ErrIndirect
		case !found.isDir():
			return 0, "", syscall.ENOTDIR
		}
		dir = found.id()
	}
	// With more directories than slots, each look-up would replace an entry, and have the cores fight over it.
	if from == tree.Root && rand.Uint32()%8 == 0 {
		slot.Store(&resolvedDir{strings.Clone(path[:cut]), dir, v.reshapes})
	}
	return dir, path[cut+1:], nil
}

// LookupPath is Lookup for a clean path below a directory.
func (e *Engine) LookupPath(from tree.ID, path string) (attr tree.Attr, err error) {
	err = e.view(func(v *volume) error {
		var r record
		if err := e.lookupPath(v, from, path, &r); err != nil {
			return err
		}
		attr = attrOf(&r.Inode)
		return nil
	})
	return attr, err
}

func (e *Engine) lookupPath(v *volume, from tree.ID, path string, r *record) error {
	dir, name, err := e.resolve(v, from, path)
	if err != nil {
		return err
	}
	return v.lookup(dir, name, r)
}

// maxInMemory is the size of the largest file that is read whole.
const maxInMemory = 1 << 32

// AppendContents appends the whole file at a clean path below a directory, as it is at one moment.
func (e *Engine) AppendContents(dst []byte, from tree.ID, path string) ([]byte, error) {
	err := e.view(func(v *volume) (err error) {
		var r record
		if err := e.lookupPath(v, from, path, &r); err != nil {
			return err
		} else if r.Type() == syscall.S_IFLNK {
			return ErrIndirect
		}
		dst, err = v.appendContents(dst, &r)
		return err
	})
	return dst, err
}

func (v *volume) appendContents(dst []byte, file *record) ([]byte, error) {
	if file.Size > maxInMemory {
		return dst, syscall.EFBIG
	}
	start := len(dst)
	dst = slices.Grow(dst, int(file.Size))
	n, err := v.readAt(file, dst[start:start+int(file.Size)], 0)
	return dst[:start+n], err
}

// AppendContentsOf is AppendContents by inode number.
func (e *Engine) AppendContentsOf(dst []byte, id tree.ID) ([]byte, error) {
	err := e.viewFile(id, func(v *volume, r record) (err error) {
		dst, err = v.appendContents(dst, &r)
		return err
	})
	return dst, err
}
