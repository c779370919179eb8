// Package hindex is a hash table of a fixed size in a file.
//
// A [Table] maps keys to numbers, and an [Index] is a table that finds the entries
// of a kvseq. Cells hold no keys. A table tells keys apart by asking
// [Options.KeyOf] which key a number belongs to, by a hash stored in each cell, or
// by both. Each file has a hash seed of its own.
//
// A file has one writer at a time and any number of readers. After a crash it
// opens by itself, and each key is as it was at the last sync or at some moment
// since. Every read is verified. The bytes are described in docs/formats/hindex.md.
//
// Errors match the classes in package tree, such as ErrDamaged and ErrInUse.
package hindex

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/superblock"
)

var (
	// ErrNotFound reports a key that has no entry. It is kvseq's error of that name.
	ErrNotFound = kvseq.ErrNotFound
	// ErrFull reports a table in which every cell is taken.
	ErrFull = errors.New("the hash table is full")
	// ErrStale reports an index that does not belong to the kvseq as that is now.
	ErrStale = errors.New("the index does not match its kvseq")
)

const (
	version  = 1
	xxhash64 = 1 // HTALGO
	maxCells = 1 << 48

	varCells     = "HTSIZE"
	varAlgorithm = "HTALGO"
	varSeed      = "HTSEED"
	varCellWords = "CELLSZ"
	varDirty     = "DIRTY"
	// Those of an index.
	varDataID   = "DATAID"
	varCovered  = "COVERED"
	varKeyEdits = "KEYEDITS"
)

// Layout is the variant of a table, fixed when it is made.
type Layout struct {
	// Cells is the most keys that fit. Look-ups slow down once three quarters are taken.
	Cells int64
	// StoreHashes doubles a cell to 16 bytes, and spares a look-up the reading of other keys.
	StoreHashes bool
}

// Options says how to open a table. The zero Options maps it for reading.
type Options struct {
	// Write makes this the file's one writer.
	Write bool
	// InRAM reads the whole table at once. A writer's changes then reach the file only
	// when they are synced, and a reader sees none of them.
	InRAM bool
	// NoCache keeps the file out of the page cache.
	NoCache bool
	// KeyOf returns the key under which a value was put. Without it the table needs
	// [Layout.StoreHashes], and takes two keys with the same 64-bit hash for one.
	// An [Index] supplies its own.
	KeyOf func(value int64) ([]byte, error)

	// evictable puts what InRAM reads into scratch space, of which there is no end.
	evictable bool
}

// Table is an open hash table. Its methods may be called concurrently.
type Table struct {
	layout Layout
	seed   uint64
	keyOf  func(int64) ([]byte, error)
	write  bool

	mu      sync.RWMutex
	buckets buckets
	header  *superblock.Block
	entries int64
	// untidy is set while a crash may have left cells that no look-up reaches.
	untidy   bool
	changing bool // the file is marked as having unsynced changes
	failure  error
	closed   bool
}

func (l Layout) newHeader() (*superblock.Block, error) {
	if l.Cells < 1 || l.Cells > maxCells {
		return nil, fmt.Errorf("a hash table has from 1 to 2^48 cells, not %d: %w", l.Cells, fs.ErrInvalid)
	}
	header := superblock.New(superblock.Hindex, version)
	frame.SetAll(header, []frame.Variable{
		{Name: frame.VarFileID, Value: rand.Int64()}, {Name: frame.VarFileSize, Value: l.fileSize()},
		{Name: varCells, Value: l.Cells}, {Name: varCellWords, Value: l.cellSize() / wordSize},
		{Name: varAlgorithm, Value: xxhash64}, {Name: varSeed, Value: rand.Int64()},
		{Name: frame.VarEntries}, {Name: varDirty},
	})
	return header, nil
}

func newTable(header *superblock.Block, path string, options Options) *Table {
	t := &Table{
		layout: Layout{Cells: header.Value(varCells), StoreHashes: header.Value(varCellWords) == 2},
		seed:   uint64(header.Value(varSeed)), keyOf: options.KeyOf, write: options.Write,
		header: header, entries: header.Value(frame.VarEntries), untidy: header.Value(varDirty) != 0,
	}
	t.buckets.Source = container.Source{ID: frame.FileID(header.Value(frame.VarFileID)), Path: path}
	if _, derived := header.Get(varDataID); derived {
		t.buckets.Remedy = "build it again with: fct index KVSEQ " + path
	}
	return t
}

// New returns an empty table that lasts until it is closed. keyOf is as in [Options].
// Above 16 MiB its memory is a nameless file in TMPDIR, or else in /var/tmp.
func New(layout Layout, keyOf func(value int64) ([]byte, error)) (*Table, error) {
	header, err := layout.newHeader()
	if err != nil {
		return nil, err
	}
	t := newTable(header, "a temporary table", Options{Write: true, KeyOf: keyOf})
	if t.buckets.ram, t.buckets.release, err = container.Scratch(layout.buckets() * bucketSize); err != nil {
		return nil, err
	}
	return t, nil
}

// Create makes a file with an empty table, at its full size. The path must be free.
func Create(path string, layout Layout) error {
	header, err := layout.newHeader()
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return container.Create(path, func(file disk.File) error { return writeEmpty(file, header) })
}

// Open opens a table. Opening changes nothing, even after a crash. The table of an
// [Index] can only be read.
func Open(path string, options Options) (*Table, error) {
	t, err := open(path, options)
	if err != nil {
		return nil, err
	}
	if _, derived := t.header.Get(varDataID); derived && options.Write {
		return nil, errors.Join(fmt.Errorf("%s is the index of a kvseq: %w; change it together with that file",
			path, fs.ErrPermission), t.Close())
	}
	return t, nil
}

func open(path string, options Options) (_ *Table, err error) {
	file, err := container.Open(path, options.Write)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			file.Close()
		}
	}()
	header, err := superblock.Read(file, path)
	if err != nil {
		return nil, err
	} else if err := header.Expect(path, superblock.Hindex, version); err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	t := newTable(header, path, options)
	switch words := header.Value(varCellWords); {
	case header.Value(varAlgorithm) != xxhash64:
		return nil, fmt.Errorf("%s: HTALGO is %d, an unknown hash: %w; upgrade seqfs to open it",
			path, header.Value(varAlgorithm), fault.ErrNewer)
	case words != 1 && words != 2, t.layout.Cells < 1, t.layout.Cells > maxCells:
		return nil, t.buckets.Damage(0, "HTSIZE or CELLSZ is out of range")
	case info.Size != t.layout.fileSize():
		return nil, t.buckets.Damage(min(info.Size, t.layout.fileSize()),
			fmt.Sprintf("the file has %d bytes, and its cells take %d", info.Size, t.layout.fileSize()))
	}
	if err := t.buckets.attach(file, t.layout, options); err != nil {
		return nil, err
	}
	return t, nil
}

// Layout returns the table's variant.
func (t *Table) Layout() Layout { return t.layout }

// beginChanges durably marks the file as changing, and clears up after a crash.
func (t *Table) beginChanges() error {
	switch {
	case t.closed:
		return t.errClosed()
	case !t.write:
		return fmt.Errorf("%s is open only for reading: %w", t.buckets.Path, fs.ErrPermission)
	case t.failure != nil || t.changing || t.buckets.file == nil:
		return t.failure
	}
	if t.untidy {
		if err := t.fail(container.Rewrite(t.buckets.file, 0, t.layout.fileSize())); err != nil {
			return err
		} else if err := t.tidy(); err != nil {
			return err
		}
	}
	t.changing = true
	return t.commit(1)
}

func (t *Table) commit(dirty int64) error {
	frame.SetAll(t.header, []frame.Variable{{Name: frame.VarEntries, Value: t.entries}, {Name: varDirty, Value: dirty}})
	return t.fail(t.buckets.commit(t.header))
}

// fail turns the table read-only, since after a failed write or sync nobody can tell
// what the disk holds.
func (t *Table) fail(err error) error {
	if err != nil {
		t.failure = fmt.Errorf("%w; the table takes no more changes until it is opened again", err)
	}
	return t.failure
}

func (t *Table) errClosed() error {
	return &fs.PathError{Op: "use", Path: t.buckets.Path, Err: fs.ErrClosed}
}

// Sync makes every change so far survive a loss of power.
func (t *Table) Sync() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sync()
}

func (t *Table) sync() error {
	if t.closed {
		return t.errClosed()
	} else if !t.changing || t.failure != nil {
		return t.failure
	}
	t.changing = false
	return t.commit(0)
}

// Close syncs and frees the table.
func (t *Table) Close() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return t.errClosed()
	}
	err := t.sync()
	t.closed = true
	return errors.Join(err, t.buckets.close())
}
