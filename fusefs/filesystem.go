package fusefs

import (
	"bytes"
	"encoding/json"
	"math"
	"sync/atomic"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/fusedev"
	"github.com/seqfs/seqfs/tree"
)

// fileSystem turns requests into calls on a tree. A FUSE node id is the tree's own
// ID, so there is no table of nodes. Locks are left to the kernel.
type fileSystem struct {
	fuse.RawFileSystem // ENOSYS for the rest

	tree    tree.Tree
	extras  *extras
	options Options
	conn    *fusedev.Conn

	// What else the tree is; nil where it is not.
	writer    tree.Writer
	opener    tree.Opener
	viewer    tree.Viewer
	sparse    tree.Sparse
	forgetter tree.Forgetter
	xattrs    tree.XattrReader

	handles  handles
	pages    *pages
	prefetch *prefetcher // nil if the tree gets none
	changes  *changes    // nil unless the tree is a Watcher

	hasCapabilities                     atomic.Bool
	readBytes, writtenBytes, prefetched atomic.Int64
}

func newFileSystem(served tree.Tree, options Options) *fileSystem {
	f := &fileSystem{RawFileSystem: fuse.NewDefaultRawFileSystem(), tree: served, options: options}
	if !options.ReadOnly {
		f.writer, _ = served.(tree.Writer)
	}
	f.opener, _ = served.(tree.Opener)
	f.viewer, _ = served.(tree.Viewer)
	f.sparse, _ = served.(tree.Sparse)
	f.forgetter, _ = served.(tree.Forgetter)
	f.xattrs, _ = served.(tree.XattrReader)
	f.extras = newExtras(served, f.status)
	f.pages = newPages(f.writer != nil)
	if f.viewer == nil {
		f.prefetch = &prefetcher{}
	}
	return f
}

func (f *fileSystem) String() string { return "seqfs" }

func (f *fileSystem) treeOf(id tree.ID) tree.Tree {
	if isExtra(id) {
		return f.extras
	}
	return f.tree
}

// go-fuse answers for one name in the root by itself. Asking it about the root
// under another number lets users have a file of that name like any other.
var reservedName = []byte(".go-fuse-epoll-hack\x00")

func disguiseRoot(request []byte) {
	header := (*fuse.InHeader)(unsafe.Pointer(&request[0]))
	if header.NodeId == uint64(tree.Root) && bytes.Contains(request, reservedName) {
		header.NodeId = uint64(disguisedRoot)
	}
}

// subject returns the file that a request is about.
func subject(header *fuse.InHeader) tree.ID {
	if id := tree.ID(header.NodeId); id != disguisedRoot {
		return id
	}
	return tree.Root
}

func (f *fileSystem) stats() Stats {
	return Stats{
		Requests:        f.conn.Requests(),
		ReadBytes:       f.readBytes.Load(),
		WrittenBytes:    f.writtenBytes.Load(),
		PrefetchedFiles: f.prefetched.Load(),
	}
}

func (f *fileSystem) status() []byte {
	if f.options.Status != nil {
		return f.options.Status(f.stats())
	}
	text, _ := json.Marshal(f.stats()) // plain numbers always encode
	return append(text, '\n')
}

// StatFs gives the store's size as used, and the room beside it as free.
func (f *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const blockSize, leastFileCost = 4096, 256
	var usage tree.Usage
	if reporter, ok := f.tree.(tree.Reporter); ok {
		var err error
		if usage, err = reporter.Usage(); err != nil {
			return f.errno(err)
		}
	}
	*out = fuse.StatfsOut{Bsize: blockSize, Frsize: blockSize, NameLen: tree.MaxName}
	var backing unix.Statfs_t
	if f.writer != nil && unix.Statfs(f.options.Source, &backing) == nil {
		out.Bfree = backing.Bfree * uint64(backing.Frsize) / blockSize
		out.Bavail = backing.Bavail * uint64(backing.Frsize) / blockSize
		// Old 32-bit programs fail on counts that do not fit.
		out.Ffree = min(out.Bavail*(blockSize/leastFileCost), math.MaxInt32)
	}
	out.Blocks = uint64(usage.LiveBytes+usage.DeadBytes+usage.IndexBytes+blockSize-1)/blockSize + out.Bfree
	out.Files = uint64(usage.Files+usage.Directories) + out.Ffree
	return fuse.OK
}

// Forget has no count of lookups to go by. It asks the kernel instead, which may
// have looked the file up again since it sent this.
func (f *fileSystem) Forget(node, _ uint64) {
	id := tree.ID(node)
	if isExtra(id) {
		f.extras.forget(id)
		return
	}
	f.pages.beginForget(id)
	gone := f.writer == nil || !f.conn.DropAttributes(node)
	f.pages.endForget(id, gone)
	if gone && f.forgetter != nil {
		f.forgetter.Forget(id)
	}
}
