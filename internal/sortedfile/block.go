package sortedfile

import (
	"errors"
	"path/filepath"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/segfile"
)

const (
	headSize   = 24
	maxRecords = 256 << 10 // of one block, in bytes
	maxRead    = 64 << 10
	writeSize  = 1 << 20
)

// blockFile is a table or a delta file.
type blockFile struct {
	path string
	id   frame.FileID
	data *segfile.File
}

func (f *blockFile) damage(offset int64, cause string) error { return damage(f.path, offset, cause) }

func damage(path string, offset int64, cause string) error {
	return &fault.Damage{Path: path, Offset: offset, Cause: cause, Remedy: "run: filesys repair " + filepath.Dir(path)}
}

// block is what is left to read of one block.
type block struct {
	file         *blockFile
	offset       int64
	records      []byte
	largeAt, end int64
}

// head returns the lengths in a block's head, if it is sound.
func (f *blockFile) head(raw []byte, offset int64) (records, large int64, sound bool) {
	records, large = int64(order.Uint32(raw)), int64(order.Uint32(raw[4:]))
	return records, large, records > 0 && records <= maxRecords && order.Uint64(raw[8:]) == f.id.Sum(raw[:8], offset)
}

// block verifies the head and the records at the start of raw, which must end by limit.
func (f *blockFile) block(raw []byte, offset, limit int64) (block, error) {
	records, large, sound := f.head(raw, offset)
	b := block{file: f, offset: offset, largeAt: offset + headSize + records, end: offset + headSize + records + large}
	switch {
	case !sound:
		return block{}, f.damage(offset, "no block starts here")
	case b.end > limit || headSize+records > int64(len(raw)):
		return block{}, f.damage(offset, "a block is cut short")
	}
	if b.records = raw[headSize:][:records]; order.Uint64(raw[16:]) != f.id.Sum(b.records, offset+headSize) {
		return b, f.damage(offset, "a block fails its checksum")
	}
	return b, nil
}

// next takes a record off the block, which must have one.
func (b *block) next(r *Record) error {
	raw := b.records
	var keyLen, attrsLen, size int
	if len(raw) >= 3 && raw[0]|raw[1]|raw[2] < 0x80 {
		keyLen, attrsLen, size, raw = int(raw[0]), int(raw[1]), int(raw[2]), raw[3:]
	} else {
		fields := segfile.Fields{Rest: raw}
		keyLen, attrsLen, size = int(fields.Uint(MaxKey)), int(fields.Uint(maxAttrs)), int(fields.Uint(MaxValue))
		if raw = fields.Rest; fields.Bad {
			return b.impossible()
		}
	}
	valueAt := keyLen + attrsLen
	end := valueAt
	if size <= maxSmall {
		end += size
	}
	if end > len(raw) {
		return b.impossible()
	}
	r.Key, r.Attrs, r.Value = raw[:keyLen:keyLen], raw[keyLen:valueAt:valueAt], raw[valueAt:end:end]
	r.Size, r.from, b.records = int64(size), nil, raw[end:]
	if size > maxSmall {
		r.Value, r.from, r.at = nil, b.file, b.largeAt
		if b.largeAt += largeSize(r.Size); b.largeAt > b.end {
			return b.impossible()
		}
	}
	return nil
}

func (b *block) impossible() error {
	b.records = nil
	return b.file.damage(b.offset, "a record has an impossible length")
}

// blockReader reads blocks in order, through a buffer.
type blockReader struct {
	file          *blockFile
	offset, limit int64
	buffer        []byte
	bufferAt      int64
	stride        int64
}

// peek returns the bytes from offset on: at least n, unless the limit comes first.
func (r *blockReader) peek(n int64) ([]byte, error) {
	n = min(n, r.limit-r.offset)
	if r.offset < r.bufferAt || r.offset+n > r.bufferAt+int64(len(r.buffer)) {
		// Reads grow, so that a short scan stays cheap.
		r.stride = min(max(2*r.stride, 2*tableBlockSize), maxRead)
		length := min(max(n, r.stride), r.limit-r.offset)
		if int64(cap(r.buffer)) < length {
			r.buffer = make([]byte, length)
		}
		r.buffer, r.bufferAt = r.buffer[:length], r.offset
		if err := r.file.data.Read(r.buffer, r.offset); err != nil {
			r.buffer = r.buffer[:0]
			return nil, err
		}
	}
	return r.buffer[r.offset-r.bufferAt:], nil
}

// next returns the block at offset and moves past it. The block is valid until the next call.
func (r *blockReader) next() (block, error) {
	raw, err := r.peek(headSize)
	if err != nil {
		return block{}, err
	} else if len(raw) < headSize {
		return block{}, r.file.damage(r.offset, "a block is cut short")
	}
	if raw, err = r.peek(headSize + min(int64(order.Uint32(raw)), maxRecords)); err != nil {
		return block{}, err
	}
	b, err := r.file.block(raw, r.offset, r.limit)
	if err == nil {
		r.offset = b.end
	}
	return b, err
}

// skipDamage moves to the next sound head, or to the limit.
func (r *blockReader) skipDamage() error {
	for r.offset++; r.offset+headSize <= r.limit; r.offset++ {
		raw, err := r.peek(headSize)
		if errors.Is(err, fault.ErrDamaged) {
			break // the file ends early
		} else if err != nil {
			return err
		}
		if _, _, sound := r.file.head(raw, r.offset); sound {
			return nil
		}
	}
	r.offset = r.limit
	return nil
}

// blockWriter appends blocks to a file, through a buffer.
type blockWriter struct {
	file    disk.File
	id      frame.FileID
	written int64
	buffer  []byte
}

func (w *blockWriter) offset() int64 { return w.written + int64(len(w.buffer)) }

// write adds a block. Of the records in large it takes the values that are large.
func (w *blockWriter) write(records []byte, large []Record) error {
	var largeBytes int64
	for i := range large {
		largeBytes += largeSize(large[i].Size)
	}
	offset, start := w.offset(), len(w.buffer)
	w.buffer = order.AppendUint32(order.AppendUint32(w.buffer, uint32(len(records))), uint32(largeBytes))
	w.buffer = order.AppendUint64(w.buffer, w.id.Sum(w.buffer[start:], offset))
	w.buffer = append(order.AppendUint64(w.buffer, w.id.Sum(records, offset+headSize)), records...)
	for i := range large {
		for at := int64(0); at < large[i].Size && large[i].Size > maxSmall; at += chunkSize {
			offset, start = w.offset(), len(w.buffer)
			w.buffer = append(w.buffer, make([]byte, min(chunkSize, large[i].Size-at))...)
			if _, err := large[i].ReadAt(w.buffer[start:], at); err != nil {
				return err
			}
			w.buffer = order.AppendUint64(w.buffer, w.id.Sum(w.buffer[start:], offset))
			if err := w.flush(writeSize); err != nil {
				return err
			}
		}
	}
	return w.flush(writeSize)
}

// flush writes the buffer if it holds at least so many bytes.
func (w *blockWriter) flush(least int) error {
	if len(w.buffer) < least {
		return nil
	}
	err := segfile.WriteBehind(w.file, w.buffer, w.written)
	w.written, w.buffer = w.offset(), w.buffer[:0]
	return err
}
