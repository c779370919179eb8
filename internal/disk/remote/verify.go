package remote

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
	"github.com/seqfs/seqfs/internal/fault"
)

var objectBuffers = sync.Pool{New: func() any { return new([objectBlocks * sealedSize]byte) }}

// filler is a writer into a slice of the right size.
type filler struct{ rest []byte }

func (f *filler) Write(p []byte) (int, error) {
	f.rest = f.rest[copy(f.rest, p):]
	return len(p), nil
}

// download fetches a range of an object's payload past all caches, verifies it and
// lends it to use.
func download(ctx context.Context, from bucket.Bucket, o object, at, length int64, use func(payload []byte) error) error {
	buffer := objectBuffers.Get().(*[objectBlocks * sealedSize]byte)
	defer objectBuffers.Put(buffer)
	first, end := at/blockSize, (at+length+blockSize-1)/blockSize
	stored := buffer[:min(end*sealedSize, o.storedSize())-first*sealedSize]
	var err error
	for range 2 { // the damage may have happened on the way
		err = from.Read(ctx, bucket.Range{Key: o.key(), Offset: first * sealedSize, Length: int64(len(stored))}, &filler{stored})
		for index := first; index < end && err == nil; index++ {
			sealed := stored[(index-first)*sealedSize:][:o.blockLength(index)+sumSize]
			if !o.sound(index, sealed) {
				err = damage(from, o, index*sealedSize, "a block fails its checksum")
			}
			copy(stored[(index-first)*blockSize:], sealed[:len(sealed)-sumSize])
		}
		if !errors.Is(err, fault.ErrDamaged) {
			break
		}
	}
	if err != nil {
		return explainFetch(from, o, first, err)
	}
	return use(stored[at-first*blockSize:][:length])
}

// findDamage reads every object that holds files' bytes, and returns those that are damaged or gone.
func findDamage(ctx context.Context, from bucket.Bucket, all *inventory) (map[*object]bool, error) {
	var mu sync.Mutex
	lost := map[*object]bool{}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, o := range all.packs {
		group.Go(func() error {
			err := download(ctx, from, *o, 0, o.size, func([]byte) error { return nil })
			if !errors.Is(err, fault.ErrDamaged) && !errors.Is(err, bucket.ErrMissing) {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			lost[o] = true
			return nil
		})
	}
	return lost, group.Wait()
}
