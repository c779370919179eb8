package fsindex

import (
	"encoding/binary"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

const (
	pageSize    = 4096
	cachedPages = 512
	// smallRun is the size up to which reading a run whole beats mapping it.
	smallRun = 32 << 10
)

// ErrDamaged marks damage to the index, which a rebuild mends.
var ErrDamaged = errors.New("index")

type indexDamage struct{ *fault.Damage }

func (d indexDamage) Unwrap() []error { return []error{d.Damage, ErrDamaged} }

// pages reads a run's body, verifying each 4 KiB page the first time that it is used.
type pages struct {
	file    disk.File
	id      frame.FileID
	sumsAt  int64 // where the body ends and the pages' checksums start
	remedy  string
	mapping disk.Mapping
	whole   []byte // the file, if it is mapped or in RAM
	sound   []atomic.Uint64

	mu    sync.Mutex
	cache map[int64][]byte
}

func runSize(sumsAt int64) int64 { return sumsAt + (sumsAt-1)/pageSize*frame.SumSize }

func (p *pages) load(inRAM bool) error {
	size := runSize(p.sumsAt)
	p.sound = make([]atomic.Uint64, p.sumsAt/pageSize/64+1)
	if inRAM || size <= smallRun {
		p.whole = make([]byte, size)
		return p.read(p.whole, 0)
	}
	if mapping, err := p.file.Map(size); err == nil {
		p.mapping, p.whole = mapping, mapping.Bytes()
	}
	return nil
}

func (p *pages) close() {
	if p.mapping != nil {
		_ = p.mapping.Close() // read-only: nothing can be lost
	}
	_ = p.file.Close()
}

func (p *pages) damage(offset int64, cause string) error {
	return indexDamage{&fault.Damage{Path: p.file.Path(), Offset: offset, Cause: cause, Remedy: p.remedy}}
}

func (p *pages) read(into []byte, offset int64) error {
	n, err := p.file.ReadAt(into, offset)
	if n == len(into) {
		return nil
	} else if errors.Is(err, io.EOF) {
		return p.damage(offset+int64(n), "the index is cut short")
	}
	return err
}

// span returns verified bytes of the body.
func (p *pages) span(offset, length int64) ([]byte, error) {
	end := offset + length
	if offset < superblock.Size || length <= 0 || end > p.sumsAt || end < 0 {
		return nil, p.damage(offset, "the index points outside itself")
	}
	if p.whole == nil {
		return p.fetchSpan(offset, end)
	}
	for page := uint64(offset) / pageSize; page*pageSize < uint64(end); page++ {
		if p.sound[page/64].Load()&(1<<(page%64)) == 0 {
			start, stop, sumAt := p.bounds(int64(page))
			if err := p.verify(p.whole[start:stop], start, p.whole[sumAt:]); err != nil {
				return nil, err
			}
			p.sound[page/64].Or(1 << (page % 64))
		}
	}
	return p.whole[offset:end], nil
}

func (p *pages) bounds(page int64) (start, end, sumAt int64) {
	return page * pageSize, min((page+1)*pageSize, p.sumsAt), p.sumsAt + (page-1)*frame.SumSize
}

func (p *pages) verify(page []byte, offset int64, sum []byte) error {
	if p.id.Sum(page, offset) != binary.BigEndian.Uint64(sum) {
		return p.damage(offset, "checksum mismatch in the index")
	}
	return nil
}

func (p *pages) fetchSpan(offset, end int64) ([]byte, error) {
	var joined []byte
	for at := offset; at < end; at = (at/pageSize + 1) * pageSize {
		page, err := p.fetch(at / pageSize)
		if err != nil {
			return nil, err
		}
		part := page[at%pageSize : min(int64(len(page)), at%pageSize+end-at)]
		if int64(len(part)) == end-offset {
			return part, nil
		}
		joined = append(joined, part...)
	}
	return joined, nil
}

func (p *pages) fetch(page int64) ([]byte, error) {
	p.mu.Lock()
	contents := p.cache[page]
	p.mu.Unlock()
	if contents != nil {
		return contents, nil
	}
	start, end, sumAt := p.bounds(page)
	contents, sum := make([]byte, end-start), make([]byte, frame.SumSize)
	if err := p.read(contents, start); err != nil {
		return nil, err
	}
	if err := p.read(sum, sumAt); err != nil {
		return nil, err
	}
	if err := p.verify(contents, start, sum); err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cache == nil || len(p.cache) == cachedPages {
		p.cache = map[int64][]byte{}
	}
	p.cache[page] = contents
	return contents, nil
}

func (p *pages) verifyAll() error {
	for at := int64(superblock.Size); at < p.sumsAt; at += pageSize {
		if _, err := p.span(at, 1); err != nil {
			return err
		}
	}
	return nil
}
