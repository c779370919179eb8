package segdata

import (
	"bufio"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sort"
	"sync"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

const (
	gzipBlockSize = 1 << 20
	gzipBlocks    = 4 // kept in memory
)

// gzipReader seeks in gzip. An index beside the file gives, for each member, its
// plain and its packed length as big-endian 64-bit numbers. Without one, a read
// that goes back starts again from the top.
type gzipReader struct {
	file   disk.File
	size   int64
	groups []gzipGroup

	mu       sync.Mutex
	stream   *gzip.Reader // nil at the end of a group
	position int64
	recent   []gzipBlock
}

// gzipGroup is where a member starts.
type gzipGroup struct{ plain, packed int64 }

type gzipBlock struct {
	start int64
	data  []byte
}

func openGzip(file disk.File, size int64) (*gzipReader, error) {
	const entrySize = 16
	index, err := disk.ReadFile(file.Path()+GzipIndexSuffix, 1<<28)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	g := &gzipReader{file: file, size: size, groups: []gzipGroup{{}}}
	for entry := range slices.Chunk(index[:len(index)/entrySize*entrySize], entrySize) {
		last := g.groups[len(g.groups)-1]
		next := gzipGroup{last.plain + int64(binary.BigEndian.Uint64(entry)), last.packed + int64(binary.BigEndian.Uint64(entry[8:]))}
		if next.plain < last.plain || next.packed < last.packed || next.packed > size {
			return nil, fmt.Errorf("%s: %w: it does not fit the data", file.Path()+GzipIndexSuffix, fault.ErrDamaged)
		}
		g.groups = append(g.groups, next)
	}
	return g, nil
}

func (g *gzipReader) ReadAt(p []byte, offset int64) (n int, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for n < len(p) {
		block, err := g.blockAt(offset + int64(n))
		if err != nil {
			return n, err
		}
		n += copy(p[n:], block.data[offset+int64(n)-block.start:])
	}
	return n, nil
}

func (g *gzipReader) length() (int64, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if last := g.groups[len(g.groups)-1]; last.packed == g.size {
		return last.plain, nil
	}
	if _, err := g.blockAt(1 << 62); !errors.Is(err, io.EOF) {
		return 0, err
	}
	return g.position, nil
}

func (g *gzipReader) blockAt(offset int64) (gzipBlock, error) {
	for _, block := range g.recent {
		if offset >= block.start && offset < block.start+int64(len(block.data)) {
			return block, nil
		}
	}
	at := sort.Search(len(g.groups), func(i int) bool { return g.groups[i].plain > offset }) - 1
	group, packedEnd := g.groups[at], g.size
	if at+1 < len(g.groups) {
		packedEnd = g.groups[at+1].packed
	}
	if group.packed == g.size {
		return gzipBlock{}, io.EOF
	}
	var err error
	if g.stream == nil || g.position > offset || g.position <= group.plain {
		g.position = group.plain
		if g.stream, err = gzip.NewReader(bufio.NewReaderSize(io.NewSectionReader(g.file, group.packed, packedEnd-group.packed), 64<<10)); err != nil {
			return gzipBlock{}, g.damage(err)
		}
	}
	for g.stream != nil {
		block := gzipBlock{start: g.position}
		if block.data, err = io.ReadAll(io.LimitReader(g.stream, gzipBlockSize)); err != nil {
			return gzipBlock{}, g.damage(err)
		}
		if g.position += int64(len(block.data)); len(block.data) < gzipBlockSize {
			if g.stream = nil; at+1 < len(g.groups) && g.position != g.groups[at+1].plain {
				return gzipBlock{}, g.damage(errors.New("its index does not fit it"))
			}
		}
		if g.position > offset {
			g.recent = append(g.recent[max(0, len(g.recent)-gzipBlocks+1):], block)
			return block, nil
		}
	}
	return gzipBlock{}, io.EOF
}

func (g *gzipReader) damage(err error) error {
	g.stream = nil
	if failed := (*fs.PathError)(nil); errors.As(err, &failed) {
		return err
	}
	return fmt.Errorf("%s: %w: %s", g.file.Path(), fault.ErrDamaged, err.Error())
}
