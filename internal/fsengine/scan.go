package fsengine

import (
	"fmt"
	"io/fs"
	"runtime/debug"
	"sync"
	"syscall"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/superblock"
	"github.com/seqfs/seqfs/tree"
)

// freeze opens a volume of the caller's own, with the store as it is now or, if until is set, was then.
func (e *Engine) freeze(until int64) (*volume, error) {
	e.mu.Lock()
	if e.v == nil {
		e.mu.Unlock()
		return nil, fs.ErrClosed
	}
	var err error
	if e.writing {
		err = e.v.flush()
	}
	e.mu.Unlock()
	if err != nil {
		return nil, e.lost(err)
	}
	options := e.options
	options.Access = fslog.Forward
	return openVolume(e.dir, options, opening{until: until})
}

// Visit is one file of a scan. It is valid until the callback returns.
type Visit struct {
	v      *volume
	record record
	paths  pathFinder
	path   string
	// reading makes the volume's window safe for calls in parallel, as [io.ReaderAt] allows.
	reading sync.Mutex
}

// Path is one of the file's paths from the root.
func (f *Visit) Path() string { return f.path }

// Attr describes the file.
func (f *Visit) Attr() tree.Attr { return attrOf(&f.record.Inode) }

// ReadAt is [tree.Tree.ReadAt] on the file.
func (f *Visit) ReadAt(into []byte, offset int64) (int, error) {
	f.reading.Lock()
	defer f.reading.Unlock()
	return f.v.readAt(&f.record, into, offset)
}

// AppendContents appends the whole file.
func (f *Visit) AppendContents(dst []byte) ([]byte, error) {
	f.reading.Lock()
	defer f.reading.Unlock()
	return f.v.appendContents(dst, &f.record)
}

// Scan visits each regular file of the store as it is when the scan starts, in the
// order of the data file or of the index.
func (e *Engine) Scan(dataOrder bool, visit func(*Visit) error) (err error) {
	v, err := e.freeze(untilOf(e.options.At))
	if err != nil {
		return err
	}
	defer v.close()
	defer disk.CatchFault(debug.SetPanicOnFault(true), e.dir, &err)
	if dataOrder {
		return v.scanData(&Visit{v: v}, visit)
	}
	return v.scanIndex(&Visit{v: v}, visit)
}

func (v *volume) scanData(file *Visit, visit func(*Visit) error) (err error) {
	r := &file.record
	// In a store that has only been filled, files come in the order of their ids.
	var inodes fsindex.Cursor
	v.index.Seek(&inodes, fsindex.Inodes, fsindex.Key{}, fsindex.MaxKey)
	for offset := int64(superblock.Size); offset < v.state.Covered; offset = r.value.End() {
		r.offset = offset
		if r.value, err = v.log.Record(offset, &r.Record); err != nil {
			return err
		} else if !r.IsRegular() || r.Links == 0 {
			continue
		}
		for tries := 0; inodes.A < r.ID && tries < 4 && inodes.Next(); {
			tries++
		}
		newest := inodes.Row
		if newest.A < r.ID {
			v.index.Seek(&inodes, fsindex.Inodes, fsindex.Key{A: r.ID}, fsindex.MaxKey)
			inodes.Next()
			newest = inodes.Row
		}
		if newest.A != r.ID {
			if newest, err = v.index.Get(fsindex.Inodes, fsindex.Key{A: r.ID}); err != nil {
				return err
			}
		}
		if int64(newest.X) == offset {
			if err := v.visitFile(file, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

func (v *volume) scanIndex(file *Visit, visit func(*Visit) error) error {
	var inodes fsindex.Cursor
	for v.index.Seek(&inodes, fsindex.Inodes, fsindex.Key{}, fsindex.MaxKey); inodes.Next(); {
		if summary := typed(inodes.Y); summary.number() == 0 || summary.mode() != syscall.S_IFREG {
			continue
		}
		if err := v.readRecord(int64(inodes.X), inodes.A, &file.record); err != nil {
			path, _ := file.paths.path(v, inodes.A)
			return fmt.Errorf("%s: %w", path, err)
		}
		if err := v.visitFile(file, visit); err != nil {
			return err
		}
	}
	return inodes.Err()
}

func (v *volume) visitFile(file *Visit, visit func(*Visit) error) (err error) {
	if r := &file.record; r.Has(fsrecord.HasLink) {
		file.path, err = file.paths.join(v, r.Link.Dir, r.Link.Name)
	} else {
		file.path, err = file.paths.path(v, r.ID)
	}
	if err != nil {
		return err
	}
	return visit(file)
}
