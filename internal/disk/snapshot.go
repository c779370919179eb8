package disk

import (
	"io"
	"io/fs"
	"time"
)

// Snapshot is a consistent set of a store's files, held still while a writer
// goes on. Written out in order, its parts make a store that opens.
type Snapshot struct {
	// StoreID is the same for a store through its whole life, compactions
	// included, and differs between stores.
	StoreID string
	Parts   []Part
	// Release frees what the parts hold.
	Release func() error
}

// Part is one file or directory of a [Snapshot].
type Part struct {
	Name    string // relative to the store, with slashes
	Mode    fs.FileMode
	ModTime time.Time
	Size    int64
	// Open gives the first Size bytes.
	Open func() (ReaderAtCloser, error)
	// Lineage, when not empty, promises that two parts of one name and lineage
	// agree from byte Volatile up to the shorter one's size: the file only grew.
	Lineage  string
	Volatile int64
}

// ReaderAtCloser is a [Part] opened for reading.
type ReaderAtCloser interface {
	io.ReaderAt
	io.Closer
}
