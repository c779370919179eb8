package sortedfile

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// Writer writes the next generation of a segment. Only the holder of the lock may.
type Writer struct {
	identity   Identity
	blocks     blockWriter
	records    []byte
	count      int // of those records
	large      []Record
	largeBytes int64
	keys       int64
	valueBytes int64
	switched   bool
}

// NewStore returns the identity before a new segment's first generation.
func NewStore(dir string) Identity { return Identity{Dir: dir, StoreID: rand.Int64()} }

// NewWriter starts the generation after id. Always call Close.
func NewWriter(id Identity) (*Writer, error) {
	id.Number, id.fileID = id.Number+1, rand.Int64()
	file, err := disk.OpenFile(id.path(superblock.SortedTable)+temporary, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	disk.KeepOwner(file.Path())
	return &Writer{identity: id, blocks: blockWriter{file: file, id: id.sums(superblock.SortedTable), written: superblock.Size}}, nil
}

// Add appends a record, whose key must come after the last one's.
func (w *Writer) Add(r *Record) error {
	w.records, w.keys, w.valueBytes = r.append(w.records), w.keys+1, w.valueBytes+r.Size
	if r.Size > maxSmall {
		w.large, w.largeBytes = append(w.large, *r), w.largeBytes+r.Size
	}
	w.count++
	if len(w.records) >= tableBlockSize || len(w.records) >= smallBlockSize && w.count >= smallBlockCount || w.largeBytes >= writeSize {
		return w.closeBlock()
	}
	if r.Size > maxSmall && r.InMemory() {
		w.large[len(w.large)-1] = r.Clone() // the caller may reuse its value
	}
	return nil
}

func (w *Writer) closeBlock() error {
	if len(w.records) == 0 {
		return nil
	}
	err := w.blocks.write(w.records, w.large)
	clear(w.large)
	w.records, w.count, w.large, w.largeBytes = w.records[:0], 0, w.large[:0], 0
	return err
}

// Publish makes the generation durable, reads its table back to verify and index
// it, and only then makes it the current one. If it fails once Switched is true,
// a crash may leave either generation.
func (w *Writer) Publish(ctx context.Context, root Attrs) error {
	id, file := w.identity, w.blocks.file
	if err := errors.Join(w.closeBlock(), w.blocks.flush(1)); err != nil {
		return err
	}
	size := w.blocks.offset()
	header := id.header(superblock.SortedTable, frame.Variable{Name: frame.VarFileSize, Value: size},
		frame.Variable{Name: frame.VarEntries, Value: w.keys}, frame.Variable{Name: varValueBytes, Value: w.valueBytes})
	if _, err := file.WriteAt(header.Bytes(), 0); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	again, err := disk.Open(file.Path())
	if err != nil {
		return err
	}
	table := id.newTable(again, size)
	defer table.data.Close()
	table.Keys, table.ValueBytes = w.keys, w.valueBytes
	index, bloom, err := table.derive(ctx)
	if err != nil {
		return err
	}
	for _, step := range []func() error{
		func() error {
			return id.create(superblock.SortedIndex, id.encodeDerived(superblock.SortedIndex, index))
		},
		func() error {
			return id.create(superblock.SortedBloom, id.encodeDerived(superblock.SortedBloom, bloom))
		},
		func() error { return id.create(superblock.SortedDelta, id.deltaHeader(root, superblock.Size).Bytes()) },
		func() error { return disk.SyncDir(id.Dir) },
		func() error { return disk.Rename(file.Path(), table.path) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	w.switched = true
	return disk.SyncDir(id.Dir)
}

// Switched reports whether the new generation has become the current one.
func (w *Writer) Switched() bool { return w.switched }

func (id Identity) create(format superblock.Format, contents []byte) error {
	file, err := disk.OpenFile(id.path(format), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	disk.KeepOwner(file.Path())
	if _, err = file.WriteAt(contents, 0); err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

// Close frees the writer, and removes its files unless they were published.
func (w *Writer) Close() {
	w.blocks.file.Close()
	if w.switched {
		return
	}
	// The next writer sweeps up what stays.
	_ = disk.Remove(w.blocks.file.Path())
	for _, format := range []superblock.Format{superblock.SortedIndex, superblock.SortedBloom, superblock.SortedDelta} {
		_ = disk.Remove(w.identity.path(format))
	}
}

// Unmade reports whether a directory holds nothing, or only what an interrupted
// creation leaves, so that making a segment in it loses nothing.
func Unmade(dir string) (bool, error) {
	entries, err := disk.ReadDir(dir)
	for _, entry := range entries {
		number, format, ok := parseName(entry.Name)
		if ok && number == 1 && format == superblock.SortedDelta {
			info, err := disk.Stat(Identity{Dir: dir, Number: 1}.path(format))
			ok = err != nil || info.Size <= superblock.Size
		}
		if (!ok || number != 1) && entry.Name != lockName && entry.Name != TableName+temporary {
			return false, nil
		}
	}
	return err == nil, err
}
