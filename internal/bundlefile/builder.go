package bundlefile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/segfile"
)

// Builder writes a bundle as a tree is walked: Enter the root, give each
// directory's children in order of name, Leave the root, and Publish. It holds in
// memory only the directories that it is inside. Use it from one goroutine.
type Builder struct {
	header    Header
	folder    string
	file      disk.File
	contents  *packer
	adopted   map[*File]int64 // each adopted bundle's first block
	blockRows spool
	pages     spool
	starts    []byte
	page      []byte
	before    ID
	open      []openDir
}

type openDir struct {
	entry    Entry
	children []Entry
}

// NewBuilder starts a bundle under a temporary name in folder. Always call Close.
func NewBuilder(folder string, id ID, indexName string) (*Builder, error) {
	path := filepath.Join(folder, temporaryPrefix+id.String())
	file, err := disk.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	b := &Builder{header: Header{ID: id, IndexName: indexName}, folder: folder, file: file, before: id,
		blockRows: spool{path: path + ".blocks"}, pages: spool{path: path + ".pages"}}
	b.contents = newPacker(id, file, &b.blockRows)
	// The lock tells Sweep that the file has a living owner.
	if err := file.Lock(1, disk.Exclusive, true); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// ID is the new bundle's.
func (b *Builder) ID() ID { return b.header.ID }

// PlainBytes is how much has been stored, before compression.
func (b *Builder) PlainBytes() int64 { return b.contents.plain }

// Enter starts a directory.
func (b *Builder) Enter(dir Entry) {
	dir.lowest = b.header.Entries
	b.open = append(b.open, openDir{entry: dir})
}

// Leave ends the directory last entered.
func (b *Builder) Leave() error {
	dir := b.open[len(b.open)-1]
	b.open = b.open[:len(b.open)-1]
	dir.entry.first, dir.entry.count = b.header.Entries, int64(len(dir.children))
	for i := range dir.children {
		if err := b.emit(&dir.children[i]); err != nil {
			return err
		}
	}
	if len(b.open) == 0 {
		return b.emit(&dir.entry)
	}
	b.header.Directories++
	b.Add(dir.entry)
	return nil
}

// Store writes e.Size bytes of contents for an entry that can then be added. After
// a readErr the bundle can go on without that entry; after err it cannot.
func (b *Builder) Store(e *Entry, contents io.Reader, compress bool) (readErr, err error) {
	e.packed, e.first, e.skip = compress, 0, 0
	if e.Size == 0 {
		return nil, nil
	}
	return b.contents.add(e, contents)
}

// Add puts an entry in the current directory.
func (b *Builder) Add(e Entry) {
	dir := &b.open[len(b.open)-1]
	dir.children = append(dir.children, e)
	b.header.FileBytes += e.Size
}

// Adopt copies all of another bundle's contents as they are, unread, for
// AddAdopted to refer to. It cannot be mixed with Store.
func (b *Builder) Adopt(ctx context.Context, from *File, progress func(bytes int64)) error {
	p := b.contents
	if err := b.copyContents(ctx, from, progress); err != nil {
		return err
	}
	room := make([]block, min(from.blocks, 4096))
	for number := int64(0); number < from.blocks; {
		rows := room[:min(int64(len(room)), from.blocks-number)]
		if err := from.readBlockRows(rows, number); err != nil {
			return err
		}
		for _, row := range rows {
			// Only what ties the checksum to its place changes, so damage stays evident.
			row.sum ^= from.ID.sum(nil, number) ^ b.ID().sum(nil, p.blocks+number)
			row.offset += p.stored
			b.blockRows.pending = row.append(b.blockRows.pending)
			number++
		}
		if err := b.blockRows.spill(); err != nil {
			return err
		}
	}
	if b.adopted == nil {
		b.adopted = map[*File]int64{}
	}
	b.adopted[from] = p.blocks
	p.blocks, p.stored, p.plain = p.blocks+from.blocks, p.stored+from.StoredBytes(), p.plain+from.PlainBytes
	return nil
}

func (b *Builder) copyContents(ctx context.Context, from *File, progress func(bytes int64)) error {
	const step = 8 << 20
	source, err := disk.Open(from.Path)
	if err != nil {
		return err
	}
	defer source.Close()
	if header, _, err := readHeader(source); err != nil || header != from.Header {
		return cmp.Or(err, fmt.Errorf("%s was replaced while it was being combined; try again", from.Path))
	}
	for at, n := int64(0), int64(0); at < from.StoredBytes(); at += n {
		to := headerSize + b.contents.stored + at
		n = min(step-to%step, from.StoredBytes()-at)
		if copied := disk.CopyInKernel(b.file, to, source, headerSize+at, n); copied == n {
			b.file.Advise(to, n, disk.StartWriting)
		} else {
			err = from.data.View(headerSize+at, n, func(stored []byte) error { return segfile.WriteBehind(b.file, stored, to) })
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		progress(n)
	}
	return nil
}

// AddAdopted adds an entry of an adopted bundle, other than a directory.
func (b *Builder) AddAdopted(from *File, e Entry) {
	e.first += b.adopted[from]
	b.Add(e)
}

func (b *Builder) emit(e *Entry) error {
	b.page, b.before = e.append(b.page, b.ID(), b.before), e.Origin
	if b.header.Entries++; b.header.Entries%pageEntries == 0 {
		return b.closePage()
	}
	return nil
}

func (b *Builder) closePage() error {
	if len(b.page) == 0 {
		return nil
	}
	b.starts = order.AppendUint64(b.starts, uint64(b.pages.size()))
	b.pages.pending = append(order.AppendUint64(b.pages.pending, b.ID().sum(b.page, b.header.pages()-1)), b.page...)
	b.page, b.before = b.page[:0], b.ID()
	return b.pages.spill()
}

// Publish seals the bundle with its tombstones, makes it durable, and only then
// gives it its name, which it returns.
func (b *Builder) Publish(deleted Deletions) (string, error) {
	if err := errors.Join(b.contents.finish(true), b.closePage()); err != nil {
		return "", err
	}
	h := &b.header
	h.PlainBytes, h.blocks, h.blockRowsAt = b.contents.plain, b.contents.blocks, headerSize+b.contents.stored
	h.pageStartsAt, h.sealedRows = h.pagesAt()+b.pages.size(), int64(len(deleted))
	tail := h.appendSealedRows(order.AppendUint64(b.starts, uint64(b.pages.size())), deleted)
	path := PathIn(b.folder, h.ID)
	for _, step := range []func() error{
		func() error { return b.blockRows.copyTo(b.file, h.blockRowsAt) },
		func() error { return b.pages.copyTo(b.file, h.pagesAt()) },
		func() error { return segfile.WriteBehind(b.file, tail, h.pageStartsAt) },
		func() error { return segfile.WriteBehind(b.file, h.encode(), 0) },
		b.file.Sync,
		func() error { return disk.Rename(b.file.Path(), path) },
		func() error { return disk.SyncDir(b.folder) },
	} {
		if err := step(); err != nil {
			return "", err
		}
	}
	return path, nil
}

// Close frees the builder, and removes the bundle unless it was published.
func (b *Builder) Close() {
	_ = b.contents.finish(false) // Publish has reported it, or nobody cares
	b.blockRows.discard()
	b.pages.discard()
	_ = disk.Remove(b.file.Path()) // gone already if published
	b.file.Close()
}
