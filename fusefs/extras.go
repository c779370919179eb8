package fusefs

import (
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/tree"
)

const (
	extrasName = ".seqfs"
	statusName = "status.json"
	sinceName  = "since"
)

// The mount's own nodes have the top bit set, which no tree's have. Below it are the
// number of a view under "since", 0 for these, and an ID within that.
const (
	extraBit tree.ID = 1 << 63
	idBits           = 40
)

const (
	extrasDir = extraBit + 1 + iota
	sinceDir
	statusFile
	disguisedRoot
	firstSnapshot
)

func isExtra(id tree.ID) bool     { return id >= extraBit }
func inSinceView(id tree.ID) bool { return id >= extraBit|1<<idBits }
func isSnapshot(id tree.ID) bool  { return id >= firstSnapshot && !inSinceView(id) }

func inodeNumber(id tree.ID) uint64 {
	if isSnapshot(id) {
		id = statusFile // cp refuses a file whose number changes between stat and open
	}
	return uint64(id)
}

// extras is the tree under ".seqfs".
//
// Each lookup of the status file makes a new node with a snapshot of its own, so its
// size is exact and a reader sees one state, without the mount seeing opens.
type extras struct {
	served  tree.Tree
	viewer  tree.Viewer
	since   *sinceViews // nil unless the tree has stamps
	status  func() []byte
	mounted time.Time

	mutex     sync.Mutex
	snapshots map[tree.ID]snapshot
	taken     tree.ID
}

type snapshot struct {
	text []byte
	at   time.Time
}

func newExtras(served tree.Tree, status func() []byte) *extras {
	e := &extras{served: served, status: status, mounted: time.Now(), snapshots: map[tree.ID]snapshot{}}
	e.viewer, _ = served.(tree.Viewer)
	if stamped, ok := served.(stamper); ok {
		e.since = &sinceViews{stamped: stamped, views: map[tree.ID]*sinceView{}}
	}
	return e
}

func (e *extras) attr(id tree.ID, mode fs.FileMode, at time.Time) tree.Attr {
	return tree.Attr{ID: id, Mode: mode, Links: 1, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Atime: at, Mtime: at, Ctime: at}
}

func (e *extras) Lookup(dir tree.ID, name string) (tree.Attr, error) {
	switch {
	case dir != extrasDir:
		return e.since.lookup(dir, name)
	case name == statusName:
		return e.Stat(e.takeSnapshot())
	case name == sinceName && e.since != nil:
		return e.Stat(sinceDir)
	case e.viewer != nil:
		return e.served.Lookup(e.viewer.Views(), name)
	}
	return tree.Attr{}, syscall.ENOENT
}

func (e *extras) takeSnapshot() tree.ID {
	taken := snapshot{text: e.status(), at: time.Now()}
	e.mutex.Lock()
	defer e.mutex.Unlock()
	e.taken = (e.taken + 1) % (1 << (idBits - 1))
	e.snapshots[firstSnapshot+e.taken] = taken
	return firstSnapshot + e.taken
}

func (e *extras) snapshot(id tree.ID) (snapshot, error) {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	if found, ok := e.snapshots[id]; ok {
		return found, nil
	}
	return snapshot{}, syscall.ESTALE
}

func (e *extras) forget(id tree.ID) {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	delete(e.snapshots, id)
}

func (e *extras) Stat(id tree.ID) (tree.Attr, error) {
	if inSinceView(id) {
		return e.since.stat(id)
	}
	if !isSnapshot(id) {
		return e.attr(id, fs.ModeDir|0o555, e.mounted), nil
	}
	found, err := e.snapshot(id)
	attr := e.attr(id, 0o440, found.at) // an error in it may name a private file
	attr.Size, attr.Allocated = int64(len(found.text)), int64(len(found.text))
	return attr, err
}

func (e *extras) ReadAt(id tree.ID, p []byte, offset int64) (int, error) {
	found, err := e.snapshot(id)
	return copy(p, found.text[min(offset, int64(len(found.text))):]), err
}

func (e *extras) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	const statusCursor, sinceCursor = 1, 2
	switch {
	case dir == sinceDir:
		return nil // any time can be entered
	case dir != extrasDir:
		return e.since.list(dir, cursor, yield)
	case cursor < statusCursor && !yield(tree.Entry{Name: statusName, Cursor: statusCursor, Attr: tree.Attr{ID: statusFile}}):
		return nil
	case cursor < sinceCursor && e.since != nil &&
		!yield(tree.Entry{Name: sinceName, Cursor: sinceCursor, Attr: tree.Attr{ID: sinceDir, Mode: fs.ModeDir}}):
		return nil
	case e.viewer == nil:
		return nil
	}
	return e.served.List(e.viewer.Views(), max(cursor, sinceCursor)-sinceCursor, func(entry tree.Entry) bool {
		entry.Cursor += sinceCursor
		return yield(entry)
	})
}

func (e *extras) Parent(dir tree.ID) (tree.ID, error) {
	switch dir {
	case extrasDir:
		return tree.Root, nil
	case sinceDir:
		return extrasDir, nil
	}
	return e.since.parent(dir)
}

func (e *extras) Close() error { return nil }
