package fsindex

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

const (
	pageSize    = 4096
	cachedPages = 256
	pagesAhead  = 7
	// smallRun is the size up to which reading a run whole beats mapping it.
	smallRun = 32 << 10
)

// ErrDamaged marks damage to the index, which a rebuild mends.
var ErrDamaged = errors.New("index")

type indexDamage struct{ *fault.Damage }

func (d indexDamage) Unwrap() []error { return []error{d.Damage, ErrDamaged} }

// pages reads a run's body, verifying each 4 KiB page the first time that it is used.
//
// Unless the mapping is eager, a page is first read with a system call, and through
// the mapping only when it is needed again. A page fault costs more than that read,
// and from a cold cache it brings in megabytes around the page.
type pages struct {
	file    disk.File
	id      frame.FileID
	sumsAt  int64 // where the body ends and the pages' checksums start
	remedy  string
	mapping disk.Mapping
	whole   []byte // the file, if it is mapped or in RAM
	eager   bool
	// sound has the pages that were verified in whole; fetched, those that were read apart.
	sound, fetched pageSet
	cache          [cachedPages]atomic.Pointer[fetchedPage]
}

type fetchedPage struct {
	number   int64
	contents []byte
}

type pageSet []atomic.Uint64

func (s pageSet) has(page int64) bool { return s[uint64(page)/64].Load()&(1<<(uint64(page)%64)) != 0 }
func (s pageSet) add(page int64)      { s[page/64].Or(1 << (page % 64)) }

func runSize(sumsAt int64) int64 { return sumsAt + (sumsAt-1)/pageSize*frame.SumSize }

func (p *pages) load(config Config) error {
	size, words := runSize(p.sumsAt), p.sumsAt/pageSize/64+1
	p.sound, p.fetched = make(pageSet, words), make(pageSet, words)
	if config.InRAM || size <= smallRun {
		p.whole, p.eager = make([]byte, size), true
		return p.read(p.whole, 0)
	}
	if mapping, err := p.file.Map(size); err == nil {
		p.mapping, p.whole, p.eager = mapping, mapping.Bytes(), config.Eager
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
	first, last := offset/pageSize, (end-1)/pageSize
	if last-first <= 1 && p.sound.has(first) && p.sound.has(last) {
		return p.whole[offset:end], nil
	}
	var joined []byte
	for number := first; number <= last; number++ {
		page, err := p.page(number)
		if err != nil {
			return nil, err
		}
		part := page[max(offset-number*pageSize, 0):min(end-number*pageSize, int64(len(page)))]
		if first == last {
			return part, nil
		} else if !p.eager {
			joined = append(slices.Grow(joined, int(length)-len(joined)), part...)
		}
	}
	if p.eager {
		return p.whole[offset:end], nil
	}
	return joined, nil
}

func (p *pages) page(number int64) ([]byte, error) {
	start, end, sumAt := p.bounds(number)
	if p.sound.has(number) {
		return p.whole[start:end], nil
	}
	if contents := p.cached(number); contents != nil {
		return contents, nil
	}
	if p.eager || p.whole != nil && p.fetched.has(number) {
		if err := p.verify(p.whole[start:end], start, p.whole[sumAt:]); err != nil {
			return nil, err
		}
		p.sound.add(number)
		return p.whole[start:end], nil
	}
	return p.fetch(number)
}

func (p *pages) cached(number int64) []byte {
	if page := p.cache[number%cachedPages].Load(); page != nil && page.number == number {
		return page.contents
	}
	return nil
}

// fetch reads a page, and for a reader that is moving forward some more.
func (p *pages) fetch(first int64) (contents []byte, err error) {
	last := first
	if first > 2 && p.cached(first-1) != nil && p.cached(first-2) != nil {
		last = min(first+pagesAhead, (p.sumsAt-1)/pageSize)
	}
	start, _, sumAt := p.bounds(first)
	_, end, _ := p.bounds(last)
	raw, sums := make([]byte, end-start), make([]byte, (last-first+1)*frame.SumSize)
	if err := p.read(raw, start); err != nil {
		return nil, err
	} else if err := p.read(sums, sumAt); err != nil {
		return nil, err
	}
	// The page that was asked for comes last, as only its damage is an error now.
	for number := last; number >= first; number-- {
		from, to, _ := p.bounds(number)
		contents = raw[from-start : to-start]
		if err = p.verify(contents, from, sums[(number-first)*frame.SumSize:]); err == nil {
			p.fetched.add(number)
			p.cache[number%cachedPages].Store(&fetchedPage{number, contents})
		}
	}
	return contents, err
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

func (p *pages) verifyAll() error {
	for at := int64(superblock.Size); at < p.sumsAt; at += pageSize {
		if _, err := p.span(at, 1); err != nil {
			return err
		}
	}
	return nil
}
