package tree

import "io"

// XattrReader is a tree whose files have extended attributes.
type XattrReader interface {
	// Xattr returns ENODATA for an attribute that is not set.
	Xattr(id ID, name string) ([]byte, error)
	XattrNames(id ID) ([]string, error)
}

// Sparse is a tree whose files can have holes.
type Sparse interface {
	// NextData returns the first run of data at or after offset. With none left,
	// start and end are both the file's size.
	NextData(id ID, offset int64) (start, end int64, err error)
}

// Parenter is a tree that knows which directory holds a directory.
type Parenter interface {
	Parent(dir ID) (ID, error)
}

// Opener is a tree that must see files being opened and closed. A mount then
// reads and writes through handles, at the cost of more trips to the kernel.
type Opener interface {
	// Open takes the flags of open(2). O_CREATE is set only for the open that has
	// just made the file with [Writer.Create].
	Open(id ID, flag int) (Handle, error)
}

// Handle is an open file of an [Opener]. As with [Tree.ReadAt], a read that
// reaches the end is short and no error.
type Handle interface {
	ReadAt(p []byte, offset int64) (int, error)
	io.WriterAt
	// Flush is called for each close(2), which returns its error.
	Flush() error
	// Close is called once, some time after the last close(2).
	Close() error
}

// Forgetter is a tree that keeps files alive for a mount, such as those removed
// while open.
type Forgetter interface {
	// Forget says that the kernel has dropped the file from its cache.
	Forget(id ID)
}

// Watcher is a tree that can change by other means than its own methods.
type Watcher interface {
	// Watch reports such changes within half a second, until stop is called. It
	// calls report from a goroutine of its own, with no lock held, once the tree
	// shows the change.
	Watch(report func(Change)) (stop func())
}

// Change names what a cache must drop. The zero Change means everything.
type Change struct {
	ID   ID // a file whose attributes or contents changed, or 0
	Dir  ID // a directory in which Name came, went or was replaced, or 0
	Name string
}

// Viewer is a tree with extra views, which a mount shows under ".seqfs".
type Viewer interface {
	// Views returns a directory, reachable from no other, with an entry per view.
	Views() ID
	// Volatile reports whether a file or directory can change without a [Change]
	// being reported, so that nothing about it may be cached.
	Volatile(id ID) bool
}

// Reporter is a tree that knows its own size.
type Reporter interface {
	Usage() (Usage, error)
}

// Usage is how much a store holds. What a store cannot tell cheaply is zero.
type Usage struct {
	Files         int64 `json:"files"` // everything but directories
	Directories   int64 `json:"directories"`
	ContentBytes  int64 `json:"content_bytes"` // the files' sizes, added up
	LiveBytes     int64 `json:"live_bytes"`    // stored, and still needed
	DeadBytes     int64 `json:"dead_bytes"`    // what compaction would free
	IndexBytes    int64 `json:"index_bytes"`
	UnsyncedBytes int64 `json:"unsynced_bytes"`
	// Failure says why the store has turned read-only, if it has.
	Failure string `json:"failure,omitempty"`
}
