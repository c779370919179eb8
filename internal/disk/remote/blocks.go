package remote

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
	"github.com/seqfs/seqfs/internal/fault"
)

// parallel is how many objects are sent, or fetched on a guess, at once.
const parallel = 8

var blockBuffers = sync.Pool{New: func() any { return new([sealedSize]byte) }}

// blockReader reads objects' payloads through the caches. Each run of missing
// blocks is one request, and a reader wakes as soon as its own block is in.
type blockReader struct {
	bucket bucket.Bucket
	memory memoryCache
	disk   *diskCache

	mu       sync.Mutex
	flights  map[blockID]*flight
	fetching int
	closed   bool
	running  sync.WaitGroup
}

// flight is a block on its way. Without an error it is in memory once done closes.
type flight struct {
	done chan struct{}
	err  error
}

var arrived, refused = landedFlight(nil), landedFlight(context.Canceled)

func landedFlight(err error) *flight {
	landed := &flight{done: make(chan struct{}), err: err}
	close(landed.done)
	return landed
}

func newBlockReader(from bucket.Bucket, cache *diskCache) *blockReader {
	return &blockReader{
		bucket: from, disk: cache, memory: memoryCache{byID: map[blockID]*memorySlot{}},
		flights: map[blockID]*flight{},
	}
}

// close waits for the fetches, whose context the caller has ended.
func (b *blockReader) close() {
	b.mu.Lock()
	b.closed = true
	b.mu.Unlock()
	b.running.Wait()
}

func damage(in bucket.Bucket, o object, offset int64, cause string) error {
	return &fault.Damage{
		Path: in.Location() + "/" + o.key(), Offset: offset, Cause: cause,
		Remedy: "send it again with: filesys push --verify STORE " + in.Location(),
	}
}

// explainFetch names the remedy for an object of ours that is short or gone.
func explainFetch(from bucket.Bucket, o object, index int64, err error) error {
	if errors.Is(err, bucket.ErrShort) && o.plain == nil {
		return damage(from, o, index*sealedSize, "the object is cut short")
	} else if errors.Is(err, bucket.ErrMissing) && o.plain == nil {
		return fmt.Errorf("%w; unless a later push has made it obsolete, send it again with: filesys push --verify STORE %s", err, from.Location())
	}
	return err
}

// read fills p from an offset in the payload. On a miss it fetches up to ahead
// more bytes than p needs.
func (b *blockReader) read(ctx context.Context, o object, p []byte, offset, ahead int64) error {
	last := min(offset+int64(len(p))+ahead, o.size) - 1
	for len(p) > 0 {
		index, within := offset/blockSize, offset%blockSize
		n := min(int64(len(p)), blockSize-within)
		if err := b.readBlock(ctx, o, index, last/blockSize, p[:n], within); err != nil {
			return err
		}
		p, offset = p[n:], offset+n
	}
	return nil
}

func (b *blockReader) readBlock(ctx context.Context, o object, index, last int64, p []byte, within int64) error {
	id := blockID{o.hash, index}
	for failures, lost := 0, 0; !b.memory.copyOut(id, p, within); {
		if b.promote(o, index) && b.memory.copyOut(id, p, within) {
			break
		}
		coming := b.request(ctx, o, index, last, false)
		<-coming.done
		if coming.err == nil {
			if lost++; lost > 100 {
				return damage(b.bucket, o, index*sealedSize, "the catalog gives it two sizes")
			}
		} else if failures++; failures > 1 || !errors.Is(coming.err, fault.ErrDamaged) {
			return coming.err
		}
		last = index // once more, alone: the damage may have happened on the way
	}
	return nil
}

// promote brings a block from the disk cache into memory, if it is there.
func (b *blockReader) promote(o object, index int64) bool {
	buffer := blockBuffers.Get().(*[sealedSize]byte)
	defer blockBuffers.Put(buffer)
	payload := b.disk.load(o, index, buffer)
	if payload != nil {
		b.memory.add(blockID{o.hash, index}, payload)
	}
	return payload != nil
}

// prefetch starts to fetch what is missing of a range, unless much is on its way already.
func (b *blockReader) prefetch(ctx context.Context, o object, offset, length int64) {
	last := (min(offset+length, o.size) - 1) / blockSize
	for index := offset / blockSize; index <= last; index++ {
		if id := (blockID{o.hash, index}); !b.memory.has(id) && !b.coming(id) && !b.promote(o, index) {
			if b.request(ctx, o, index, last, true) == refused {
				return
			}
		}
	}
}

func (b *blockReader) coming(id blockID) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.flights[id] != nil
}

// request returns the flight of the block at first. If there is none, it starts one
// for the run of blocks up to last that are neither in memory nor on their way.
func (b *blockReader) request(ctx context.Context, o object, first, last int64, guess bool) *flight {
	b.mu.Lock()
	defer b.mu.Unlock()
	if coming := b.flights[blockID{o.hash, first}]; coming != nil {
		return coming
	}
	if b.memory.has(blockID{o.hash, first}) {
		return arrived
	}
	fetch := &fetch{reader: b, object: o, next: first}
	for index := first; index <= min(last, first+objectBlocks-1) && !b.closed && (!guess || b.fetching < parallel); index++ {
		id := blockID{o.hash, index}
		if b.flights[id] != nil || b.memory.has(id) {
			break
		}
		b.flights[id] = &flight{done: make(chan struct{})}
		fetch.end = index + 1
	}
	if fetch.end <= first {
		return refused
	}
	b.fetching++
	b.running.Go(func() { fetch.run(ctx) })
	return b.flights[blockID{o.hash, first}]
}

// fetch is one request for the blocks from next up to end.
type fetch struct {
	reader    *blockReader
	object    object
	next, end int64
	partial   []byte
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
		if f.object.plain != nil {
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
	id := blockID{f.object.hash, f.next}
	f.next++
	f.reader.mu.Lock()
	defer f.reader.mu.Unlock()
	landed := f.reader.flights[id]
	delete(f.reader.flights, id)
	landed.err = err
	close(landed.done)
}
