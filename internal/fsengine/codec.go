package fsengine

import (
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"

	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/internal/fsrecord"
)

const (
	// compressedChunk is how much one compressed record holds, and so what a small read must decode.
	compressedChunk = 256 << 10
	minCompressed   = 48
)

func (v *volume) chunkSize() int {
	if v.compress {
		return compressedChunk
	}
	return fsrecord.MaxValue
}

// The options are fixed and valid, so neither constructor can fail.
var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(compressedChunk))
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(fsrecord.MaxValue), zstd.WithDecoderConcurrency(0))
		return d
	})
)

func pack(buffer, contents []byte) (packed []byte, shrank bool) {
	if len(contents) < minCompressed {
		return buffer, false
	}
	packed = encoder().EncodeAll(contents, buffer[:0])
	return packed, len(packed) < len(contents)-len(contents)/32
}

// blockCache keeps the last few decoded records, for reads smaller than one.
type blockCache struct {
	slots [8]atomic.Pointer[decodedBlock]
	next  atomic.Uint32
}

type decodedBlock struct {
	offset   int64
	contents []byte
}

var chunks = sync.Pool{New: func() any { return new([fsrecord.MaxValue]byte) }}

func (v *volume) readCompressed(r *record, skip int64, into []byte) error {
	if int64(len(into)) == r.Data.Length {
		return v.unpack(r.value, into)
	}
	for i := range v.blocks.slots {
		if block := v.blocks.slots[i].Load(); block != nil && block.offset == r.offset {
			copy(into, block.contents[skip:])
			return nil
		}
	}
	block := &decodedBlock{r.offset, make([]byte, r.Data.Length)}
	if err := v.unpack(r.value, block.contents); err != nil {
		return err
	}
	v.blocks.slots[int(v.blocks.next.Add(1))%len(v.blocks.slots)].Store(block)
	copy(into, block.contents[skip:])
	return nil
}

func (v *volume) unpack(value fslog.Value, into []byte) error {
	chunk := chunks.Get().(*[fsrecord.MaxValue]byte)
	defer chunks.Put(chunk)
	packed := chunk[:value.Length]
	if err := v.log.ReadValue(value, 0, packed); err != nil {
		return err
	}
	// The decoder is faster with room to overshoot, which the rest of the chunk gives.
	decoded, err := decoder().DecodeAll(packed, chunk[value.Length:value.Length])
	if err != nil || len(decoded) != len(into) {
		return v.log.Damage(value.Offset, "compressed contents do not decode")
	}
	copy(into, decoded)
	return nil
}
