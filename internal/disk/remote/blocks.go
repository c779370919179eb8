package remote

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
	"github.com/seqfs/seqfs/internal/fault"
)

// parallel is how many objects are sent, or fetched on a guess, at once.
const parallel = 8

// bridgedBlocks is the longest run of blocks that is fetched again to save a request.
const bridgedBlocks = 8

var blockBuffers = sync.Pool{New: func() any { return new([sealedSize]byte) }}

// blockReader reads objects' payloads through the caches. Each run of missing
// blocks is one request, and a reader wakes as soon as its own block is in.
type blockReader struct {
	bucket bucket.Bucket
	memory memoryCache
	disk   *diskCache
	credit credit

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

var cancelled = func() *flight {
	over := &flight{done: make(chan struct{}), err: context.Canceled}
	close(over.done)
	return over
}()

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

// read fills p from an offset in the payload.
func (b *blockReader) read(ctx context.Context, o object, p []byte, offset int64) error {
	last := (offset + int64(len(p)) - 1) / blockSize
	for len(p) > 0 {
		index, within := offset/blockSize, offset%blockSize
		n := min(int64(len(p)), blockSize-within)
		if err := b.readBlock(ctx, o, index, last, p[:n], within); err != nil {
			return err
		}
		p, offset = p[n:], offset+n
	}
	return nil
}

// readBlock fetches, on a miss, up to the last block of the read and what credit allows around it.
func (b *blockReader) readBlock(ctx context.Context, o object, index, last int64, p []byte, within int64) error {
	id := blockID{o.hash, index}
	for failures, rounds := 0, 0; !b.memory.copyOut(id, p, within); rounds++ {
		if rounds > 100 {
			return damage(b.bucket, o, index*sealedSize, "the catalog gives it two sizes")
		}
		coming := b.flightOf(id)
		if coming == nil && b.promote(o, index) {
			continue
		} else if coming == nil {
			window := b.credit.window()
			first := index - index%window
			if failures > 0 {
				first, last, window = index, index, 1
			}
			if coming = b.request(ctx, o, first, max(last, first+window-1), index); coming == nil {
				continue
			}
		}
		<-coming.done
		// Damage gets a second try, since it may have happened on the way.
		if coming.err != nil {
			if failures++; failures > 1 || !errors.Is(coming.err, fault.ErrDamaged) {
				return coming.err
			}
		}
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
	b.request(ctx, o, offset/blockSize, (offset+length-1)/blockSize, -1)
}

func (b *blockReader) flightOf(id blockID) *flight {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.flights[id]
}

// request starts to fetch the missing blocks from first to last. It returns the flight
// of the block needed, or nil if that has arrived meanwhile or is -1.
func (b *blockReader) request(ctx context.Context, o object, first, last, needed int64) *flight {
	last = min(last, o.blocks()-1)
	onDisk := b.disk.likely(o, first, last)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return cancelled
	} else if needed < 0 && b.fetching >= parallel {
		return nil
	}
	var runs []*fetch
	for index := first; index <= last; index++ {
		id := blockID{o.hash, index}
		if b.flights[id] != nil || b.memory.has(id) || onDisk[index] && index != needed {
			continue
		}
		if len(runs) == 0 || index-runs[len(runs)-1].end > bridgedBlocks {
			runs = append(runs, &fetch{reader: b, object: o, next: index})
		}
		run := runs[len(runs)-1]
		run.end, run.flights[index] = index+1, &flight{done: make(chan struct{})}
		b.flights[id] = run.flights[index]
	}
	for _, run := range runs {
		b.fetching++
		b.credit.spend((run.end - run.next) * blockSize)
		b.running.Go(func() { run.run(ctx) })
	}
	return b.flights[blockID{o.hash, needed}]
}
