package bundlefile

import (
	"io"
	"runtime"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/segfile"
)

const (
	batchSize = 1 << 20
	// sharedBlockSize is as far as small files fill a block together. Reading one
	// unpacks them all, and larger blocks shrink only a little better.
	sharedBlockSize = 8 << 10
)

func packers() int { return min(runtime.GOMAXPROCS(0), 8) }

// packer writes contents. While its caller fills one batch of blocks, others are
// being compressed and summed, and written in order.
type packer struct {
	id   ID
	file disk.File

	filling *batch
	shared  int   // the bytes so far of a last block that further files may join
	blocks  int64 // closed so far
	plain   int64

	queue, free chan *batch
	drained     chan struct{}
	failure     atomic.Pointer[error]
	// These two belong to the writing goroutine until drained is closed.
	stored int64
	rows   *spool
}

type batch struct {
	plain, shrunk []byte
	first         int64
	blocks        []block
	packed        []bool
	stored        []byte // plain or shrunk
	ready         chan struct{}
}

func newPacker(id ID, file disk.File, rows *spool) *packer {
	batches := packers() + 2
	p := &packer{id: id, file: file, rows: rows, filling: &batch{},
		queue: make(chan *batch, batches), free: make(chan *batch, batches), drained: make(chan struct{})}
	for range batches - 1 {
		p.free <- &batch{}
	}
	go p.writeBatches()
	return p
}

// add stores e.Size bytes and notes their place in e. It returns the reader's
// error apart from its own, after which the bundle is lost.
func (p *packer) add(e *Entry, contents io.Reader) (readErr, err error) {
	size := int(e.blockSize())
	if p.shared > 0 && (!e.packed || e.Size > int64(sharedBlockSize-p.shared)) {
		p.closeShared()
	}
	e.first, e.skip = p.blocks, int32(p.shared)
	for left := e.Size; left > 0; {
		b := p.filling
		if b.plain == nil {
			b.plain = make([]byte, 0, batchSize)
		}
		room := (batchSize - len(b.plain) + p.shared) / size * size
		if room == 0 {
			if err := p.submit(); err != nil {
				return nil, err
			}
			continue
		}
		n := int(min(left, int64(room-p.shared)))
		if _, err := io.ReadFull(contents, b.plain[len(b.plain):][:n]); err != nil {
			return err, nil
		}
		b.plain, left, p.plain = b.plain[:len(b.plain)+n], left-int64(n), p.plain+int64(n)
		for n += p.shared; n >= size || n > 0 && !e.packed; n -= min(n, size) {
			p.closeBlock(min(n, size), e.packed)
		}
		p.shared = n
	}
	return nil, nil
}

func (p *packer) closeShared() {
	if p.shared > 0 {
		p.closeBlock(p.shared, true)
		p.shared = 0
	}
}

func (p *packer) closeBlock(plain int, packed bool) {
	b := p.filling
	b.blocks, b.packed = append(b.blocks, block{plain: int64(plain)}), append(b.packed, packed)
	p.blocks++
}

func (p *packer) submit() error {
	b := p.filling
	b.ready = make(chan struct{})
	go b.pack(p.id)
	p.queue <- b
	b = <-p.free
	*b = batch{plain: b.plain[:0], shrunk: b.shrunk[:0], blocks: b.blocks[:0], packed: b.packed[:0], first: p.blocks}
	p.filling = b
	return p.err()
}

func (p *packer) err() error {
	if err := p.failure.Load(); err != nil {
		return *err
	}
	return nil
}

func (b *batch) pack(id ID) {
	defer close(b.ready)
	at, copying := 0, false
	for i := range b.blocks {
		row := &b.blocks[i]
		plain := b.plain[at:][:row.plain]
		if b.packed[i] && !copying {
			b.shrunk, copying = append(b.shrunk, b.plain[:at]...), true
		}
		stored, start := plain, len(b.shrunk)
		if b.packed[i] {
			b.shrunk = encoder().EncodeAll(plain, b.shrunk)
		}
		if b.packed[i] && len(b.shrunk)-start < len(plain) {
			stored = b.shrunk[start:]
		} else if copying {
			b.shrunk = append(b.shrunk[:start], plain...)
		}
		row.stored, row.sum = int64(len(stored)), id.blockSum(stored, b.first+int64(i), row.plain)
		at += len(plain)
	}
	if b.stored = b.plain; copying {
		b.stored = b.shrunk
	}
}

func (p *packer) writeBatches() {
	defer close(p.drained)
	for b := range p.queue {
		<-b.ready
		if p.err() == nil {
			if err := p.write(b); err != nil {
				p.failure.Store(&err)
			}
		}
		p.free <- b
	}
}

func (p *packer) write(b *batch) error {
	if err := segfile.WriteBehind(p.file, b.stored, headerSize+p.stored); err != nil {
		return err
	}
	for _, row := range b.blocks {
		row.offset = p.stored
		p.rows.pending, p.stored = row.append(p.rows.pending), p.stored+row.stored
	}
	return p.rows.spill()
}

// finish writes what is left and ends the goroutine. It may be called twice.
func (p *packer) finish(keep bool) error {
	if p.filling == nil {
		return p.err()
	}
	if p.closeShared(); keep && len(p.filling.blocks) > 0 {
		_ = p.submit() // the error is returned below
	}
	p.filling = nil
	close(p.queue)
	<-p.drained
	return p.err()
}
