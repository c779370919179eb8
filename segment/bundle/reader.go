// Package bundle keeps a directory in one immutable, self-contained file.
//
// An [Exporter] writes bundles, [Delete] appends tombstones to one, [Combine] and
// [Merge] join several, and [Open] reads one bundle or a folder of them as one
// tree. In a folder the newest export wins a name, and a tombstone deletes a path
// from its own bundle and from all older ones.
package bundle

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/tree"
)

// Options says how to open bundles.
type Options struct {
	// IndexName, if set, leaves out the bundles of other indexes.
	IndexName string
	// Warn, if set, is told of each file in a folder that is passed over because it
	// is cut short, damaged or no bundle. It must not call the Reader.
	Warn func(error)
}

// Reader shows a bundle, or a folder of bundles, as a read-only [tree.Tree]. It
// holds no file descriptors. Its methods may be called concurrently.
type Reader struct {
	path     string
	isFolder bool
	options  Options
	cache    bundlefile.Cache

	view       atomic.Pointer[view]
	readable   atomic.Pointer[[]*layer] // the view's and the retired, in order of base
	dirsByID   sync.Map                 // tree.ID to *dirNode
	dirsByPath sync.Map                 // bundlefile.PathHash to *dirNode

	mu       sync.Mutex // guards what follows; reading never takes it
	members  map[string]*member
	nextBase uint64
	closed   bool
}

var (
	_ tree.Tree     = (*Reader)(nil)
	_ tree.Watcher  = (*Reader)(nil)
	_ tree.Parenter = (*Reader)(nil)
	_ tree.Reporter = (*Reader)(nil)
)

// dirNode gives a directory one ID while bundles come and go. Files need no such
// table: a file's ID is even and tells its bundle and row.
type dirNode struct {
	id     tree.ID
	parent *dirNode
	name   string
	last   atomic.Pointer[directory]
}

// Open opens a bundle, or a folder of them. It reads no whole file table.
func Open(path string, options Options) (*Reader, error) {
	_, isFolder, err := bundlefile.PathsAt(path)
	if err != nil {
		return nil, err
	}
	r := &Reader{path: path, isFolder: isFolder, options: options, members: map[string]*member{}, nextBase: 1}
	root := &dirNode{id: tree.Root}
	r.dirsByID.Store(tree.Root, root)
	r.dirsByPath.Store(bundlefile.PathHash{}, root)
	r.readable.Store(new([]*layer))
	if err := r.Refresh(); err != nil {
		return nil, err
	}
	if others := r.otherIndexes(); len(r.view.Load().layers) == 0 && len(others) > 0 {
		return nil, errors.Join(fmt.Errorf("%s has no bundle of index %q; choose one of %q", path, options.IndexName, others), r.Close())
	}
	return r, nil
}

// FS returns the files as an [fs.FS].
func (r *Reader) FS() fs.FS { return tree.FS(r) }

// Close frees the bundles.
func (r *Reader) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	for _, l := range *r.readable.Load() {
		l.Close()
	}
	return nil
}

// Lookup returns a name's attributes.
func (r *Reader) Lookup(dir tree.ID, name string) (attr tree.Attr, err error) {
	if len(name) > tree.MaxName {
		return attr, syscall.ENAMETOOLONG
	}
	err = r.within(dir, func(node *dirNode, d *directory) error {
		var room [4]source
		found, err := d.find(name, room[:0])
		if len(found) == 0 {
			return firstOf(err, syscall.ENOENT)
		}
		attr = r.attr(node, d, found)
		return nil
	})
	return attr, err
}

func firstOf(err error, errno syscall.Errno) error {
	if err != nil {
		return err
	}
	return errno
}

// Stat returns a file's attributes.
func (r *Reader) Stat(id tree.ID) (attr tree.Attr, err error) {
	if id%2 == 1 {
		err = r.within(id, func(_ *dirNode, d *directory) error {
			attr = d.attr(id)
			return nil
		})
		return attr, err
	}
	file, err := r.sourceOf(id)
	if err != nil {
		return attr, err
	}
	return file.attr(id), nil
}

// List yields a directory's entries in order of name.
func (r *Reader) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	var after string
	if cursor != 0 {
		last, err := r.sourceOf(tree.ID(cursor))
		if err != nil {
			return err
		}
		after = last.Name
	}
	return r.within(dir, func(node *dirNode, d *directory) error {
		return d.list(after, func(found []source) bool {
			after = found[0].Name
			return yield(tree.Entry{Name: after, Cursor: uint64(found[0].id()), Attr: r.attr(node, d, found)})
		})
	})
}

// ReadAt reads a file's contents or a symbolic link's target, and verifies them.
func (r *Reader) ReadAt(id tree.ID, p []byte, offset int64) (int, error) {
	if id%2 == 1 {
		return 0, syscall.EISDIR
	}
	file, err := r.sourceOf(id)
	if err != nil {
		return 0, err
	}
	return file.layer.ReadAt(file.Entry, p, offset)
}

// Parent returns the directory that holds a directory.
func (r *Reader) Parent(dir tree.ID) (tree.ID, error) {
	node, err := r.node(dir)
	if err != nil || node.parent == nil {
		return tree.Root, err
	}
	return node.parent.id, nil
}

func (r *Reader) node(id tree.ID) (*dirNode, error) {
	if id%2 == 0 {
		return nil, syscall.ENOTDIR
	}
	if node, ok := r.dirsByID.Load(id); ok {
		return node.(*dirNode), nil
	}
	return nil, syscall.ESTALE
}

// within calls use on a directory as it is now, and again each time that it trips
// over a damaged bundle that the folder can do without.
func (r *Reader) within(id tree.ID, use func(*dirNode, *directory) error) error {
	node, err := r.node(id)
	if err != nil {
		return err
	}
	for {
		v := r.view.Load()
		d, err := node.in(v)
		if err == nil {
			err = use(node, d)
		}
		if !errors.Is(err, tree.ErrDamaged) || !r.refuse(v, err) {
			return err
		}
	}
}

func (n *dirNode) in(v *view) (*directory, error) {
	if n.parent == nil {
		return v.root, nil
	}
	if d := n.last.Load(); d != nil && d.view == v {
		return d, nil
	}
	parent, err := n.parent.in(v)
	if err != nil {
		return nil, err
	}
	found, err := parent.find(n.name, nil)
	if len(found) == 0 || !found[0].Mode.IsDir() {
		return nil, firstOf(err, syscall.ENOENT)
	}
	d := parent.enter(found)
	n.last.Store(d)
	return d, nil
}

func (r *Reader) attr(parent *dirNode, in *directory, found []source) tree.Attr {
	winner := found[0]
	if !winner.Mode.IsDir() {
		return winner.attr(winner.id())
	}
	path := in.path.Child(winner.Name)
	known, ok := r.dirsByPath.Load(path)
	if !ok {
		node := &dirNode{id: winner.id() + 1, parent: parent, name: string([]byte(winner.Name))}
		r.dirsByID.LoadOrStore(node.id, node)
		known, _ = r.dirsByPath.LoadOrStore(path, node)
	}
	return winner.attr(known.(*dirNode).id)
}

func (r *Reader) sourceOf(id tree.ID) (source, error) {
	layers, number := *r.readable.Load(), uint64(id/2)
	i := sort.Search(len(layers), func(i int) bool { return layers[i].base > number }) - 1
	if i < 0 || number-layers[i].base >= uint64(layers[i].Entries) {
		return source{}, syscall.ESTALE
	}
	l := layers[i]
	if !l.used.Load() {
		l.used.Store(true)
	}
	entry, err := l.Entry(int64(number - l.base))
	return source{entry, l}, err
}

// Info describes one bundle as it was written, with its tombstones so far.
type Info struct {
	Path      string `json:"path"`
	ID        string `json:"id"` // sorts from oldest to newest
	IndexName string `json:"index_name"`
	Size      int64  `json:"size"`
	// Files counts everything but directories, deleted files included.
	Files      int64 `json:"files"`
	Tombstones int   `json:"tombstones"`
}

// Bundles describes the bundles being served, oldest first.
func (r *Reader) Bundles() []Info {
	v := r.view.Load()
	infos := make([]Info, 0, len(v.layers))
	for _, l := range slices.Backward(v.layers) {
		infos = append(infos, Info{l.Path, l.ID.String(), l.IndexName, l.size, l.files(), len(l.deleted)})
	}
	return infos
}

// Usage adds up the files. With several bundles or any tombstone, the first call
// after a change walks the tree.
func (r *Reader) Usage() (usage tree.Usage, err error) {
	err = r.within(tree.Root, func(_ *dirNode, root *directory) error {
		usage, err = root.view.usage()
		return err
	})
	return usage, err
}
