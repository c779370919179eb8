package sortedfile

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/segfile"
	"github.com/seqfs/seqfs/superblock"
)

// Generation is a table with its three companions, all open, so that it stays
// whole when a compaction removes them.
type Generation struct {
	Identity
	Table *Table
	Delta *Delta
	// Disk describes the table's file.
	Disk disk.Info
	// Warn, if set, is told when a derived file has to be made again in memory.
	Warn func(error)

	derived map[superblock.Format]disk.File
	worn    []string // files with one unsound copy of their superblock
	loading sync.Mutex
	index   atomic.Pointer[scarceIndex]
	bloom   atomic.Pointer[bloomFilter]
}

// Open opens the current generation, reading two superblocks and nothing else.
func Open(dir string, write bool) (*Generation, error) {
	for {
		g := &Generation{Identity: Identity{Dir: dir}}
		err := g.openTable()
		if err == nil {
			err = g.openRest(write)
		}
		// A compaction may have removed the rest since the table was opened.
		if incomplete := err != nil || len(g.derived) < 2; incomplete && g.Table != nil && g.Replaced() {
			g.Close()
			continue
		}
		if err != nil {
			g.Close()
			return nil, err
		}
		return g, nil
	}
}

// openTable sets Table even if the file is cut short.
func (g *Generation) openTable() error {
	file, err := openPart(g.path(superblock.SortedTable), os.O_RDONLY)
	if err != nil {
		return err
	}
	header, err := readHeader(file, superblock.SortedTable)
	if err == nil {
		g.Disk, err = file.Stat()
	}
	if err != nil {
		file.Close()
		return err
	}
	g.Identity = identityOf(g.Dir, header)
	size := header.Value(frame.VarFileSize)
	t := g.newTable(file, max(superblock.Size, min(size, g.Disk.Size)))
	g.Table, t.Keys, t.ValueBytes = t, header.Value(frame.VarEntries), header.Value(varValueBytes)
	if header.Degraded() {
		g.worn = append(g.worn, t.path)
	}
	switch {
	case size > g.Disk.Size:
		return goneError{t.damage(g.Disk.Size, fmt.Sprintf("the file is cut short: it should have %d bytes", size))}
	case size < superblock.Size || t.Keys < 0 || t.Keys > size/4 || g.Number < 1 || g.Number >= 1<<61:
		return t.damage(0, "the superblock's values are impossible")
	}
	return nil
}

func (id Identity) newTable(file disk.File, size int64) *Table {
	return &Table{Size: size, blockFile: blockFile{id.path(superblock.SortedTable), id.sums(superblock.SortedTable), segfile.New(file, size)}}
}

func (g *Generation) openRest(write bool) error {
	g.derived = map[superblock.Format]disk.File{}
	for _, format := range []superblock.Format{superblock.SortedIndex, superblock.SortedBloom} {
		if file, err := disk.Open(g.path(format)); err == nil {
			g.derived[format] = file
		}
	}
	flag := os.O_RDONLY
	if write {
		flag = os.O_RDWR
	}
	file, err := openPart(g.path(superblock.SortedDelta), flag)
	if err != nil {
		return err
	}
	g.Delta = g.newDelta(file)
	return g.Delta.ReadHeader()
}

// Replaced reports whether another generation has become the current one.
func (g *Generation) Replaced() bool {
	info, err := disk.Stat(g.Table.path)
	return err == nil && info.Identity != g.Disk.Identity
}

// Close frees the files. Reads of records that are under way finish first.
func (g *Generation) Close() {
	if g.Table != nil && g.Table.data != nil {
		g.Table.data.Close()
	}
	if g.Delta != nil {
		g.Delta.data.Close()
	}
	for _, file := range g.derived {
		file.Close()
	}
}

// Sweep removes what other generations have left behind. Only the writer may.
func (g *Generation) Sweep() {
	entries, _ := disk.ReadDir(g.Dir) // what stays is tried again by the next writer
	for _, entry := range entries {
		name, unfinished := strings.CutSuffix(entry.Name, temporary)
		if number, _, ok := parseName(name); ok && number != g.Number || unfinished && (ok || name == TableName) {
			_ = disk.Remove(filepath.Join(g.Dir, entry.Name))
		}
	}
}

// Find calls found with a key's record in the table, if it has one. The record
// is valid during the call.
func (g *Generation) Find(key []byte, found func(*Record) error) error {
	bloom, err := load(g, &g.bloom, superblock.SortedBloom, func(raw []byte, t *Table) (*bloomFilter, bool) {
		return (*bloomFilter)(&raw), int64(len(raw)) == bloomSize(t.Keys)
	})
	if err != nil || !bloom.mayHold(key) {
		return err
	}
	index, err := load(g, &g.index, superblock.SortedIndex, decodeIndex)
	if err != nil {
		return err
	}
	if at, ok := index.blockOf(key); ok {
		return g.Table.find(at, key, found)
	}
	return nil
}

// Seek returns a cursor that starts at most one block before a key.
func (g *Generation) Seek(key []byte) (*Cursor, error) {
	if len(key) == 0 {
		return g.Table.Scan(), nil
	}
	index, err := load(g, &g.index, superblock.SortedIndex, decodeIndex)
	if err != nil {
		return nil, err
	}
	at, _ := index.blockOf(key)
	return g.Table.scanFrom(max(at.offset, superblock.Size)), nil
}

// Loaded reports which of the derived files are in memory.
func (g *Generation) Loaded() (index, bloom bool) {
	return g.index.Load() != nil, g.bloom.Load() != nil
}

// Drop frees the index and the bloom filter until they are next needed.
func (g *Generation) Drop() {
	g.index.Store(nil)
	g.bloom.Store(nil)
}

func load[T any](g *Generation, loaded *atomic.Pointer[T], format superblock.Format, decode func([]byte, *Table) (*T, bool)) (*T, error) {
	if value := loaded.Load(); value != nil {
		return value, nil
	}
	g.loading.Lock()
	defer g.loading.Unlock()
	if value := loaded.Load(); value != nil {
		return value, nil
	}
	raw, err := g.readDerived(format)
	value, sound := decode(raw, g.Table)
	if err == nil && !sound {
		err = g.derivedDamage(format, "its contents are impossible")
	}
	if errors.Is(err, fault.ErrDamaged) {
		if g.Warn != nil {
			g.Warn(err)
		}
		var made map[superblock.Format][]byte
		made, err = g.derive(context.Background())
		value, _ = decode(made[format], g.Table)
	}
	if err != nil {
		return nil, err
	}
	loaded.Store(value)
	return value, nil
}

func (g *Generation) derive(ctx context.Context) (map[superblock.Format][]byte, error) {
	index, bloom, err := g.Table.derive(ctx)
	return map[superblock.Format][]byte{superblock.SortedIndex: index, superblock.SortedBloom: bloom}, err
}

func (g *Generation) derivedDamage(format superblock.Format, cause string) error {
	return &fault.Damage{Path: g.path(format), Cause: cause, Remedy: "run: filesys reindex " + g.Dir}
}

func (g *Generation) readDerived(format superblock.Format) ([]byte, error) {
	file := g.derived[format]
	if file == nil {
		return nil, g.derivedDamage(format, "the file is missing or cannot be opened")
	}
	header, err := g.readOwnHeader(file, format)
	var raw []byte
	if err == nil {
		size := header.Value(frame.VarFileSize) - superblock.Size
		if size < 0 || size > g.Table.Size {
			return nil, g.derivedDamage(format, "its size is impossible")
		}
		raw = make([]byte, size)
		err = segfile.ReadFull(file, raw, superblock.Size)
	}
	if found, ok := errors.AsType[*fault.Damage](err); ok {
		return nil, g.derivedDamage(format, found.Cause)
	} else if err == nil && int64(xxhash.Sum64(raw)) != header.Value(varChecksum) {
		return nil, g.derivedDamage(format, "it fails its checksum")
	}
	return raw, err
}

func (id Identity) encodeDerived(format superblock.Format, contents []byte) []byte {
	return append(id.header(format,
		frame.Variable{Name: frame.VarFileSize, Value: superblock.Size + int64(len(contents))},
		frame.Variable{Name: varChecksum, Value: int64(xxhash.Sum64(contents))}).Bytes(), contents...)
}

// Reindex writes the index and the bloom filter again from the table.
func (g *Generation) Reindex(ctx context.Context, dryRun bool) error {
	made, err := g.derive(ctx)
	for _, format := range []superblock.Format{superblock.SortedIndex, superblock.SortedBloom} {
		if err == nil && !dryRun {
			err = disk.ReplaceFile(g.path(format), g.encodeDerived(format, made[format]), 0o600)
			disk.KeepOwner(g.path(format))
		}
	}
	return err
}

// DerivedBytes is the room that the index and the bloom filter take.
func (g *Generation) DerivedBytes() (total int64) {
	for _, file := range g.derived {
		if info, err := file.Stat(); err == nil {
			total += info.Size
		}
	}
	return total
}
