package remote

import (
	"context"
	"encoding/binary"

	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
)

// fetch is one request for the blocks from next up to end.
type fetch struct {
	reader    *blockReader
	object    object
	next, end int64
	partial   []byte
	// flights is nil for the blocks in between that are not wanted.
	flights [objectBlocks]*flight
}

func (f *fetch) run(ctx context.Context) {
	buffer := blockBuffers.Get().(*[sealedSize]byte)
	defer blockBuffers.Put(buffer)
	f.partial = buffer[:0]
	from := bucket.Range{Key: f.object.key(), Offset: f.next * sealedSize}
	from.Length = min(f.end*sealedSize, f.object.storedSize()) - from.Offset
	if f.object.plain != nil {
		from = bucket.Range{Version: f.object.plain.version, Offset: f.object.plainStart + f.next*blockSize}
		from.Length = min(f.end*blockSize, f.object.size) - f.next*blockSize
	}
	err := f.reader.bucket.Read(ctx, from, f)
	err = explainFetch(f.reader.bucket, f.object, f.next, err)
	f.reader.mu.Lock()
	f.reader.fetching--
	f.reader.mu.Unlock()
	for f.next < f.end {
		f.land(err)
	}
}

// Write takes the response as it arrives.
func (f *fetch) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		length := int(f.object.blockLength(f.next))
		want := length + sumSize
		if f.object.plain != nil {
			want = length
		}
		n := min(len(rest), want-len(f.partial))
		if f.partial, rest = append(f.partial, rest[:n]...), rest[n:]; len(f.partial) < want {
			break
		}
		index, sealed := f.next, f.partial
		f.partial = f.partial[:0]
		if f.flights[index] == nil {
			f.next++
			continue
		} else if f.object.plain != nil {
			sealed = binary.BigEndian.AppendUint64(sealed, f.object.checksum(index, sealed))
		} else if !f.object.sound(index, sealed) {
			f.land(damage(f.reader.bucket, f.object, index*sealedSize, "a block fails its checksum"))
			continue
		}
		f.reader.memory.add(blockID{f.object.hash, index}, sealed[:length])
		f.land(nil)
		f.reader.disk.store(f.object, index, sealed)
	}
	return len(p), nil
}

// land wakes those who wait for the next block.
func (f *fetch) land(err error) {
	id, landed := blockID{f.object.hash, f.next}, f.flights[f.next]
	if f.next++; landed == nil {
		return
	}
	f.reader.mu.Lock()
	defer f.reader.mu.Unlock()
	delete(f.reader.flights, id)
	landed.err = err
	close(landed.done)
}
