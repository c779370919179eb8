package bundlefile

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/segfile"
)

// Cache keeps decoded pages and decompressed blocks, up to about 48 MiB, for any
// number of files. Each has one possible slot, so that reading takes no lock.
// The zero Cache is ready to use.
type Cache struct {
	pages  [4096]atomic.Pointer[cachedPage]
	blocks [128]atomic.Pointer[cachedBlock]
	keys   atomic.Int64 // each file has a range of keys to itself
}

type cachedPage struct {
	key     int64
	entries []Entry
}

type cachedBlock struct {
	key   int64
	plain []byte
}

// File is an open bundle. Its methods may be called concurrently, and the entries
// that they return must not be changed.
type File struct {
	Header
	Path string
	// Disk describes the file as it was opened.
	Disk disk.Info
	// Root is the top directory.
	Root *Entry

	data     *segfile.File
	cache    *Cache
	firstKey int64
}

// Open reads a bundle's header, its tombstones and the last page of its table.
func Open(path string, cache *Cache) (*File, Tombstones, error) {
	file, err := disk.Open(path)
	if err != nil {
		return nil, Tombstones{}, err
	}
	f := &File{Path: path, cache: cache}
	var tombstones Tombstones
	if f.Header, f.Disk, err = readHeader(file); err == nil {
		tombstones, err = f.readTombstones(file, f.Disk.Size)
	}
	if err != nil {
		file.Close()
		return nil, Tombstones{}, err
	}
	keys := max(f.pages(), f.blocks)
	f.data, f.firstKey = segfile.New(file, f.tombstonesAt()), cache.keys.Add(keys)-keys
	if f.Root, err = f.Entry(f.Entries - 1); err != nil {
		f.Close()
		return nil, Tombstones{}, err
	}
	return f, tombstones, nil
}

// ReadHeader returns the header of a whole bundle.
func ReadHeader(path string) (Header, error) {
	file, err := disk.Open(path)
	if err != nil {
		return Header{}, err
	}
	defer file.Close()
	header, _, err := readHeader(file)
	return header, err
}

func readHeader(file disk.File) (Header, disk.Info, error) {
	info, err := file.Stat()
	if err != nil {
		return Header{}, info, err
	}
	if !info.Mode.IsRegular() {
		return Header{}, info, fmt.Errorf("%s is not a regular file, so not a bundle: %w; name a %s file", file.Path(), fault.ErrForeign, Suffix)
	}
	raw := make([]byte, headerSize)
	n, err := file.ReadAt(raw, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return Header{}, info, err
	}
	header, err := decodeHeader(raw[:n], file.Path(), info.Size)
	return header, info, err
}

// Close frees the file once the reads under way have ended.
func (f *File) Close() { f.data.Close() }

func (f *File) damage(offset int64, cause string) error {
	return &fault.Damage{Path: f.Path, Offset: offset, Cause: cause, Remedy: copyAgain}
}

// Entry returns a row of the table, which must be below Entries.
func (f *File) Entry(row int64) (*Entry, error) {
	number := row / pageEntries
	key := f.firstKey + number
	slot := &f.cache.pages[key%int64(len(f.cache.pages))]
	page := slot.Load()
	if page == nil || page.key != key {
		entries, err := f.readPage(number)
		if err != nil {
			return nil, err
		}
		page = &cachedPage{key, entries}
		slot.Store(page)
	}
	return &page.entries[row%pageEntries], nil
}

func (f *File) readPage(number int64) (entries []Entry, err error) {
	var starts [16]byte
	if err := f.data.Read(starts[:], f.pageStartsAt+number*8); err != nil {
		return nil, err
	}
	start, end := int64(order.Uint64(starts[:])), int64(order.Uint64(starts[8:]))
	if start < 0 || end < start || end-start < 8 || end-start > maxPageSize || end > f.pageStartsAt-f.pagesAt() {
		return nil, f.damage(f.pageStartsAt+number*8, "a page of the file table has an impossible position")
	}
	at := f.pagesAt() + start
	err = f.data.View(at, end-start, func(raw []byte) error {
		if order.Uint64(raw) != f.ID.sum(raw[8:], number) {
			return f.damage(at, "a page of the file table fails its checksum")
		}
		var sound bool
		if entries, sound = f.decodePage(raw[8:], number); !sound {
			return f.damage(at, "the file table holds an impossible name or position")
		}
		return nil
	})
	return entries, err
}

// search returns the row of the first child whose name is not before name, and
// that child if it has the name.
func (f *File) search(dir *Entry, name string) (int64, *Entry, error) {
	low, high := dir.first, dir.first+dir.count
	for low < high {
		middle := (low + high) / 2
		child, err := f.Entry(middle)
		if err != nil {
			return 0, nil, err
		}
		switch strings.Compare(child.Name, name) {
		case 0:
			return middle, child, nil
		case -1:
			low = middle + 1
		default:
			high = middle
		}
	}
	return low, nil, nil
}

// Find returns a directory's child, or nil if it has none of that name.
func (f *File) Find(dir *Entry, name string) (*Entry, error) {
	_, child, err := f.search(dir, name)
	return child, err
}

// Children steps through a directory in order of name.
type Children struct {
	File *File
	// Entry is the child that Next has reached, or nil at the end.
	Entry *Entry

	dir    *Entry
	row    int64
	lowest int64
}

// Children starts before the first child whose name comes after the given one.
func (f *File) Children(dir *Entry, after string) (Children, error) {
	children := Children{File: f, dir: dir, row: dir.first, lowest: dir.lowest}
	if after == "" {
		return children, nil
	}
	row, child, err := f.search(dir, after)
	if children.row = row; child != nil {
		children.row++
	}
	return children, err
}

// Next moves to the next child.
func (c *Children) Next() error {
	if c.row == c.dir.first+c.dir.count {
		c.Entry = nil
		return nil
	}
	child, err := c.File.Entry(c.row)
	if err != nil {
		return err
	}
	sound := (c.Entry == nil || c.Entry.Name < child.Name) && child.Origin.Compare(c.dir.Origin) <= 0
	// Directories that shared rows could make a walk take for ever.
	if child.Mode.IsDir() {
		sound = sound && c.lowest <= child.lowest && child.first+child.count <= c.dir.first
		c.lowest = child.first + child.count
	}
	if !sound {
		return c.File.damage(c.File.pagesAt(), "the file table is out of order")
	}
	c.Entry, c.row = child, c.row+1
	return nil
}
