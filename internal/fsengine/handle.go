package fsengine

import (
	"maps"
	"os"
	"slices"
	"sync"
	"syscall"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/tree"
)

// access is what a handle may do to its file.
type access int

const (
	reading access = iota
	writing
	creating
	accessCount
)

// holds are the files that must outlive their last name, through a compaction too.
type holds struct {
	mu      sync.Mutex
	handles map[uint64][accessCount]int
	removed map[uint64]struct{}
}

func (h *holds) count(id uint64, kind access, change int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.handles == nil {
		h.handles = map[uint64][accessCount]int{}
	}
	counts := h.handles[id]
	if counts[kind] += change; counts == [accessCount]int{} {
		delete(h.handles, id)
	} else {
		h.handles[id] = counts
	}
}

func (h *holds) open(id uint64, kind access)  { h.count(id, kind, 1) }
func (h *holds) close(id uint64, kind access) { h.count(id, kind, -1) }

func (h *holds) isBeingCreated(id uint64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.handles[id][creating] > 0
}

// mayResize is false with a second writer, which may be the one asking: word of
// the creator's close can come after the next open.
func (h *holds) mayResize(id uint64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.handles[id][creating] > 0 && h.handles[id][writing] == 0
}

func (h *holds) keepRemoved(id uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.removed == nil {
		h.removed = map[uint64]struct{}{}
	}
	h.removed[id] = struct{}{}
}

func (h *holds) isKept(id uint64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	_, kept := h.removed[id]
	return kept
}

func (h *holds) all() []uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.AppendSeq(slices.Collect(maps.Keys(h.handles)), maps.Keys(h.removed))
}

// Forget implements [tree.Forgetter].
func (e *Engine) Forget(id tree.ID) {
	e.held.mu.Lock()
	defer e.held.mu.Unlock()
	delete(e.held.removed, uint64(id))
}

// expectLast refuses a file if a regular one has been stamped after it.
func (v *volume) expectLast(file *fsrecord.Inode) error {
	later := false
	err := v.scan(fsindex.Stamps, fsindex.Key{A: uint64(file.Stamp) + 1}, fsindex.MaxKey, func(c *fsindex.Cursor) bool {
		later = typed(c.X).mode() == syscall.S_IFREG
		return !later
	})
	if later {
		return syscall.EPERM
	}
	return err
}

// Handle is an open file.
type Handle struct {
	engine *Engine
	id     tree.ID
	kind   access
}

// OpenHandle takes the flags of [tree.Opener].
func (e *Engine) OpenHandle(id tree.ID, flag int) (*Handle, error) {
	h := &Handle{engine: e, id: id}
	switch {
	case flag&os.O_CREATE != 0:
		h.kind = creating
	case flag&(os.O_WRONLY|os.O_RDWR|os.O_TRUNC) != 0:
		h.kind = writing
	}
	if h.kind == writing && e.appendOnly {
		if err := e.viewFile(id, func(v *volume, r record) error {
			if flag&os.O_TRUNC != 0 && r.Size > 0 {
				return syscall.EPERM
			}
			return v.expectLast(&r.Inode)
		}); err != nil {
			return nil, err
		}
	}
	e.held.open(uint64(id), h.kind)
	return h, nil
}

// Open implements [tree.Opener].
func (e *Engine) Open(id tree.ID, flag int) (tree.Handle, error) {
	h, err := e.OpenHandle(id, flag)
	if err != nil {
		return nil, err
	}
	return h, nil
}

// ReadAt implements [tree.Handle].
func (h *Handle) ReadAt(into []byte, offset int64) (int, error) {
	return h.engine.ReadAt(h.id, into, offset)
}

// WriteAt implements [tree.Handle].
func (h *Handle) WriteAt(contents []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	_, n, err := h.engine.write(h.id, contents, offset, h.kind == creating)
	return n, err
}

// Append writes at the end of the file, and returns the new end.
func (h *Handle) Append(contents []byte) (end int64, n int, err error) {
	return h.engine.write(h.id, contents, atEnd, h.kind == creating)
}

// Flush implements [tree.Handle]. A write has been accepted or refused by the time it returns.
func (h *Handle) Flush() error { return nil }

// Close implements [tree.Handle].
func (h *Handle) Close() error {
	h.engine.held.close(uint64(h.id), h.kind)
	return nil
}
