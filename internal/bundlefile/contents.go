package bundlefile

import (
	"sync"
	"syscall"

	"github.com/klauspost/compress/zstd"
)

const (
	// Without compression each file has blocks of its own. With it small files
	// share a block, as they shrink far better together.
	plainBlockSize  = 32 << 10
	packedBlockSize = 128 << 10
	blockRowSize    = 24
	// spanBlocks is how many blocks one read of the bundle covers at most.
	spanBlocks = 32
)

// block is one row of the block table. It is compressed if stored < plain.
type block struct {
	offset        int64 // from the start of the contents
	stored, plain int64
	sum           uint64
}

func decodeBlock(raw []byte) block {
	return block{int64(order.Uint64(raw)), int64(order.Uint32(raw[8:])), int64(order.Uint32(raw[12:])), order.Uint64(raw[16:])}
}

func (b block) append(dst []byte) []byte {
	dst = order.AppendUint64(dst, uint64(b.offset))
	return order.AppendUint64(order.AppendUint32(order.AppendUint32(dst, uint32(b.stored)), uint32(b.plain)), b.sum)
}

func (id ID) blockSum(stored []byte, number, plain int64) uint64 {
	return id.sum(stored, number) ^ uint64(plain)
}

// Neither constructor fails on these fixed options.
var (
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true),
			zstd.WithDecoderMaxMemory(1<<20), zstd.WithDecoderLowmem(false))
		return d
	})
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(packedBlockSize),
			zstd.WithEncoderConcurrency(packers()))
		return e
	})
)

// ReadAt reads an entry's contents. It fills p unless they end first.
func (f *File) ReadAt(e *Entry, p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	p = p[:max(0, min(int64(len(p)), e.Size-offset))]
	size := e.blockSize()
	for done := 0; done < len(p); {
		at := int64(e.skip) + offset + int64(done)
		number, skip := e.first+at/size, at%size
		part := p[done:][:min(int64(len(p)-done), spanBlocks*size-skip)]
		if e.packed {
			if plain := f.cachedBlock(number); int64(len(plain)) >= min(size, skip+int64(len(part))) {
				done += copy(part, plain[skip:])
				continue
			}
		}
		if err := f.readSpan(part, number, skip, size); err != nil {
			return done, err
		}
		done += len(part)
	}
	return len(p), nil
}

// readSpan fills p from consecutive blocks of the given size, skip bytes into the first.
func (f *File) readSpan(p []byte, number, skip, size int64) error {
	var room [spanBlocks]block
	blocks := room[:(skip+int64(len(p))+size-1)/size]
	if err := f.readBlockRows(blocks, number); err != nil {
		return err
	}
	start, last := blocks[0].offset, blocks[len(blocks)-1]
	return f.data.View(headerSize+start, last.offset+last.stored-start, func(span []byte) error {
		for i, b := range blocks {
			part := p[:min(int64(len(p)), size-skip)]
			if b.plain > size || b.plain < skip+int64(len(part)) {
				return f.damage(headerSize+b.offset, "a block does not match its file's size")
			}
			if err := f.readBlock(part, skip, span[b.offset-start:][:b.stored], number+int64(i), b); err != nil {
				return err
			}
			p, skip = p[len(part):], 0
		}
		return nil
	})
}

// readBlockRows fills blocks, and makes sure that they lie end to end within the contents.
func (f *File) readBlockRows(blocks []block, number int64) error {
	at := f.blockRowsAt + number*blockRowSize
	return f.data.View(at, int64(len(blocks))*blockRowSize, func(raw []byte) error {
		for i := range blocks {
			b := decodeBlock(raw[i*blockRowSize:])
			if b.offset < 0 || b.offset > f.StoredBytes()-b.stored || b.stored > b.plain || b.plain > packedBlockSize ||
				i > 0 && b.offset != blocks[i-1].offset+blocks[i-1].stored {
				return f.damage(at+int64(i)*blockRowSize, "a block has an impossible position")
			}
			blocks[i] = b
		}
		return nil
	})
}

func (f *File) readBlock(p []byte, skip int64, stored []byte, number int64, b block) error {
	if b.stored == b.plain {
		copy(p, stored[skip:]) // before the check, in case the file is being overwritten
	}
	if b.sum != f.ID.blockSum(stored, number, b.plain) {
		return f.damage(headerSize+b.offset, "a block of contents fails its checksum")
	}
	if b.stored == b.plain {
		return nil
	}
	whole := int64(len(p)) == b.plain
	into := p[:0:len(p)]
	if !whole {
		into = make([]byte, 0, b.plain+16) // the slack lets the decoder take its fast path
	}
	plain, err := decoder().DecodeAll(stored, into)
	if err != nil || int64(len(plain)) != b.plain {
		return f.damage(headerSize+b.offset, "a block of contents cannot be decompressed")
	}
	if !whole {
		key := f.firstKey + number
		f.cache.blocks[key%int64(len(f.cache.blocks))].Store(&cachedBlock{key, plain})
	}
	if &plain[0] != &p[0] {
		copy(p, plain[skip:])
	}
	return nil
}

func (f *File) cachedBlock(number int64) []byte {
	key := f.firstKey + number
	if cached := f.cache.blocks[key%int64(len(f.cache.blocks))].Load(); cached != nil && cached.key == key {
		return cached.plain
	}
	return nil
}
