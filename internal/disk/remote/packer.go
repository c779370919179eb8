package remote

import (
	"context"
	"crypto/sha256"
	"hash"
	"sync"

	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
)

// worthListing is the size of object from which it pays to ask what an interrupted push left.
const worthListing = 1 << 20

// packer gathers bytes into one generation's objects and sends them in parallel.
// One goroutine calls its methods.
type packer struct {
	ctx        context.Context
	cancel     context.CancelCauseFunc
	to         bucket.Bucket
	generation uint64
	dryRun     bool
	// distrust sends even what is there already.
	distrust bool
	progress func(done int64)

	shared  *pack
	buffers chan []byte
	sending sync.WaitGroup
	// present has the size of each object of this generation at the destination.
	present map[string]int64
	listed  bool

	objects, bytes, resumed int64
}

// pack is an object being filled. Its name is known once it is full.
type pack struct {
	object  *object
	payload []byte
	hashes  hash.Hash
}

func newPacker(ctx context.Context, to bucket.Bucket, generation uint64) *packer {
	p := &packer{to: to, generation: generation, buffers: make(chan []byte, parallel+1), present: map[string]int64{}}
	p.ctx, p.cancel = context.WithCancelCause(ctx)
	for range cap(p.buffers) {
		p.buffers <- nil
	}
	return p
}

// borrow waits for a buffer, which is what bounds both memory and requests.
func (p *packer) borrow(length int64) ([]byte, error) {
	select {
	case <-p.ctx.Done():
		return nil, context.Cause(p.ctx)
	case buffer := <-p.buffers:
		if need := (object{size: length}).storedSize(); int64(cap(buffer)) < need {
			buffer = make([]byte, need)
		}
		return buffer[:length], context.Cause(p.ctx)
	}
}

// addLarge makes an object of one extent, and takes its borrowed buffer. Having
// such objects apart keeps their names the same when a push is tried again.
func (p *packer) addLarge(x *extent, buffer []byte) error {
	x.object, x.at = &object{generation: p.generation, hash: digestOf(x.hash[:]), size: x.length}, 0
	return p.send(*x.object, buffer, x.length)
}

// addSmall copies an extent into the object that small ones share.
func (p *packer) addSmall(x *extent, contents []byte) error {
	if p.shared != nil && len(p.shared.payload)+len(contents) > objectSize {
		if err := p.flush(); err != nil {
			return err
		}
	}
	if p.shared == nil {
		buffer, err := p.borrow(0)
		if err != nil {
			return err
		}
		p.shared = &pack{object: &object{generation: p.generation}, payload: buffer, hashes: sha256.New()}
	}
	if need := len(p.shared.payload) + len(contents); need > max(cap(p.shared.payload), worthListing) {
		p.shared.payload = append(make([]byte, 0, objectBlocks*sealedSize), p.shared.payload...)
	}
	x.object, x.at = p.shared.object, int64(len(p.shared.payload))
	p.shared.payload = append(p.shared.payload, contents...)
	p.shared.hashes.Write(x.hash[:])
	return nil
}

// flush sends the shared object, which gives the extents in it their final place.
func (p *packer) flush() error {
	full := p.shared
	if p.shared = nil; full == nil {
		return nil
	}
	full.object.hash, full.object.size = digest(full.hashes.Sum(nil)[:len(digest{})]), int64(len(full.payload))
	return p.send(*full.object, full.payload, full.object.size)
}

func (p *packer) addPage(stored []byte, hash digest) (object, error) {
	o := object{generation: p.generation, hash: hash, size: int64(len(stored))}
	buffer, err := p.borrow(o.size)
	if err != nil {
		return o, err
	}
	copy(buffer, stored)
	return o, p.send(o, buffer, 0)
}

// send gives the buffer back and counts worth as done once the object is stored.
func (p *packer) send(o object, buffer []byte, worth int64) error {
	if o.size >= worthListing && !p.listed && !p.distrust {
		p.listed = true
		err := p.to.List(p.ctx, generationPrefix(p.generation), func(found bucket.Object) bool {
			p.present[found.Key] = found.Size
			return true
		})
		if err != nil {
			return err
		}
	}
	skip := p.present[o.key()] == o.storedSize()
	if skip {
		p.resumed += o.storedSize()
	} else {
		p.objects, p.bytes = p.objects+1, p.bytes+o.storedSize()
	}
	p.sending.Go(func() {
		if !skip && !p.dryRun {
			if err := p.to.Put(p.ctx, o.key(), o.seal(buffer)); err != nil {
				p.cancel(err)
			}
		}
		p.progress(worth)
		p.buffers <- buffer
	})
	return nil
}

// finish waits for what is on its way, or after an error abandons it.
func (p *packer) finish(err error) error {
	if err != nil {
		p.cancel(err)
	}
	p.sending.Wait()
	defer p.cancel(nil)
	return context.Cause(p.ctx)
}
