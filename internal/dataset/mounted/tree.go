// Package mounted shows a dataset as a tree: a file for each period, and the views
// "items", "query" and "import".
//
// A file never changes. When its data do, its name leads to a new file, so a reader
// keeps the size and the bytes that it opened, and the kernel may cache both for good.
// Directories are never cached, and each look-up asks the disk.
package mounted

import (
	"io/fs"
	"path"
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/poll"
	"github.com/seqfs/seqfs/tree"
)

type kind uint8

const (
	segmentDir kind = iota // the root, or a year
	viewsDir
	itemsDir // "items", or a year in it
	periodDir
	queryDir
	importDir
	segmentFile
	itemFile
	queryFile
	incomingFile
)

func (k kind) isDir() bool { return k < segmentFile }

// key names a file. name is a directory of segments, a period or a query.
type key struct {
	kind       kind
	name, item string
	version    uint64
}

type node struct {
	key
	id, parent tree.ID
	size       int64
	modified   time.Time
	// covered is where a segment's data ended when it had this size.
	covered int64

	// The tree's mutex guards these.
	opens  int
	digest uint64 // of the contents, once they have been opened
}

// Tree is a dataset that can be read.
type Tree struct {
	d        *storage.Dataset
	top      disk.Info
	itemMode fs.FileMode
	views    tree.ID
	leases   leases
	usage    usageCache
	stop     func()

	mutex     sync.Mutex
	nodes     map[tree.ID]*node
	byKey     map[key]*node
	forgotten map[*node]time.Time
	lastID    tree.ID
	totals    map[storage.Period]knownTotals
}

// Open returns a tree, which with write is a [tree.Writer] unless arkimet wrote the dataset.
func Open(d *storage.Dataset, write bool) (tree.Tree, error) {
	top, err := disk.Stat(d.Path)
	if err != nil {
		return nil, err
	}
	t := &Tree{d: d, top: top, itemMode: 0o444, nodes: map[tree.ID]*node{}, byKey: map[key]*node{},
		forgotten: map[*node]time.Time{}, totals: map[storage.Period]knownTotals{}}
	t.directory(tree.Root, segmentDir, ".")
	t.views = t.directory(tree.Root, viewsDir, "").id
	t.stop = poll.Every(idleTime/2, t.tidy)
	if !write || d.Foreign {
		return t, nil
	}
	return newWriter(t), nil
}

// Close implements [tree.Tree].
func (t *Tree) Close() error {
	t.stop()
	t.usage.stop()
	t.leases.dropAll()
	return nil
}

// intern returns the node with this key, which is n itself if there was none.
func (t *Tree) intern(n *node) *node {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if known := t.byKey[n.key]; known != nil {
		delete(t.forgotten, known)
		return known
	}
	t.lastID++
	n.id, t.nodes[t.lastID], t.byKey[n.key] = t.lastID, n, n
	return n
}

func (t *Tree) directory(parent tree.ID, k kind, name string) *node {
	return t.intern(&node{key: key{kind: k, name: name}, parent: parent, modified: t.top.ModTime})
}

func (t *Tree) node(id tree.ID) (*node, error) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if n := t.nodes[id]; n != nil {
		return n, nil
	}
	return nil, syscall.ESTALE
}

// Forget implements [tree.Forgetter]. The file stays for a while, since the kernel
// forgets it just as it looks it up again whenever a name has come to lead to it.
func (t *Tree) Forget(id tree.ID) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if n := t.nodes[id]; n != nil && !n.kind.isDir() {
		t.forgotten[n] = time.Now()
	}
}

func (t *Tree) tidy() {
	const grace = 5 * time.Second
	t.leases.dropIdle()
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for n, since := range t.forgotten {
		if n.opens == 0 && time.Since(since) > grace {
			delete(t.nodes, n.id)
			delete(t.byKey, n.key)
			delete(t.forgotten, n)
		}
	}
}

func (t *Tree) attr(n *node) tree.Attr {
	attr := tree.Attr{ID: n.id, Mode: 0o444, Links: 1, UID: t.top.UID, GID: t.top.GID,
		Size: n.size, Allocated: n.size, Atime: n.modified, Mtime: n.modified, Ctime: n.modified}
	if n.kind.isDir() {
		attr.Mode = fs.ModeDir | 0o755
	} else if n.kind == itemFile {
		attr.Mode = t.itemMode
	}
	return attr
}

// Stat implements [tree.Tree].
func (t *Tree) Stat(id tree.ID) (tree.Attr, error) {
	n, err := t.node(id)
	if err != nil {
		return tree.Attr{}, err
	}
	return t.attr(n), nil
}

// Parent implements [tree.Parenter].
func (t *Tree) Parent(dir tree.ID) (tree.ID, error) {
	n, err := t.node(dir)
	if err != nil {
		return 0, err
	}
	return n.parent, nil
}

// Views implements [tree.Viewer].
func (t *Tree) Views() tree.ID { return t.views }

// Volatile implements [tree.Viewer].
func (t *Tree) Volatile(id tree.ID) bool {
	n, err := t.node(id)
	return err != nil || n.kind.isDir() || n.kind == incomingFile
}

var views = []struct {
	name string
	kind kind
}{{"items", itemsDir}, {"query", queryDir}, {"import", importDir}}

// Lookup implements [tree.Tree].
func (t *Tree) Lookup(dir tree.ID, name string) (tree.Attr, error) {
	parent, err := t.node(dir)
	if err != nil {
		return tree.Attr{}, err
	}
	var found *node
	switch parent.kind {
	case segmentDir, itemsDir:
		if name != "." && name != ".." && path.Base(name) == name {
			found, err = t.lookupPeriod(parent, name)
		}
	case viewsDir:
		for _, view := range views {
			if view.name == name {
				found = t.directory(dir, view.kind, ".")
			}
		}
	case periodDir:
		found, err = t.lookupItem(parent, name)
	case queryDir:
		found, err = t.lookupQuery(name)
	case importDir:
	default:
		err = syscall.ENOTDIR
	}
	if err == nil && found == nil {
		err = syscall.ENOENT
	}
	if err != nil {
		return tree.Attr{}, err
	}
	return t.attr(found), nil
}

// List implements [tree.Tree].
func (t *Tree) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	parent, err := t.node(dir)
	if err != nil {
		return err
	}
	switch parent.kind {
	case segmentDir, itemsDir:
		return t.listPeriods(parent, cursor, yield)
	case periodDir:
		return t.listItems(parent, cursor, yield)
	case viewsDir:
		for at := cursor; at < uint64(len(views)); at++ {
			if !yield(tree.Entry{Name: views[at].name, Cursor: at + 1, Attr: t.attr(t.directory(dir, views[at].kind, "."))}) {
				break
			}
		}
	case queryDir, importDir:
	default:
		return syscall.ENOTDIR
	}
	return nil
}
