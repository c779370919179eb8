package fusefs

import (
	"errors"
	"maps"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/tree"
)

// maxStages is how many readers can be prefetched for at once.
const maxStages = 4

// pages keeps prefetching from overwriting newer bytes in the page cache.
//
// A file is claimed from the first sign that the kernel may hold or change its
// pages until the kernel forgets it, and only an unclaimed file is prefetched. Every
// way to change a page begins with a request: a read before a mapping is written to,
// a question about capabilities before a write, or the truncation itself. That
// request claims the file, and so revokes a prefetch of it that is under way.
type pages struct {
	writable bool

	mutex      sync.Mutex
	stored     sync.Cond // a stage has let go of its file
	claims     idSet
	overflowed bool // every file counts as claimed
	forgetting map[tree.ID]struct{}
	stages     [maxStages]stage
}

// stage is a buffer through which files are prefetched, one at a time.
type stage struct {
	buffer           []byte
	taken            bool
	file             tree.ID
	sending, revoked bool
}

func newPages(writable bool) *pages {
	p := &pages{writable: writable, claims: idSet{}, forgetting: map[tree.ID]struct{}{}}
	p.stored.L = &p.mutex
	return p
}

func (p *pages) claimed(id tree.ID) bool {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	return p.overflowed || p.claims.has(id)
}

func (p *pages) snapshot() idSet {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	return maps.Clone(p.claims)
}

// claim reports whether it is the file's first. It never waits, since the request
// may hold the very page that a prefetch is waiting for.
func (p *pages) claim(id tree.ID) (first bool) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.revoke(id)
	return p.record(id)
}

// claimAndWait is for requests that hold no page. A revoked prefetch can still set
// the file's size, so this also waits for it to end.
func (p *pages) claimAndWait(id tree.ID) {
	p.claim(id)
	p.awaitPrefetch(id)
}

func (p *pages) awaitPrefetch(id tree.ID) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for p.revoke(id) {
		p.stored.Wait()
	}
}

func (p *pages) record(id tree.ID) (first bool) {
	delete(p.forgetting, id)
	if p.claims.has(id) {
		return false
	}
	if !p.claims.add(id) {
		if p.writable {
			p.overflowed = true
		} else {
			p.claims = idSet{} // at worst a file is prefetched twice
		}
	}
	return !p.overflowed
}

// revoke reports whether the kernel is being sent the file. It locks each page
// before it reads that page's source, so making the source unreadable stops it
// short of any page that a program could since have changed.
func (p *pages) revoke(id tree.ID) (sending bool) {
	s := p.stageOf(id)
	if s == nil {
		return false
	}
	if s.sending && !s.revoked {
		_ = unix.Mprotect(s.buffer, unix.PROT_NONE) // cannot fail for a whole mapping
	}
	s.revoked = true
	return s.sending
}

func (p *pages) stageOf(id tree.ID) *stage {
	for i := range p.stages {
		if p.stages[i].file == id {
			return &p.stages[i]
		}
	}
	return nil
}

// beginForget and endForget drop a claim, unless it is renewed between the two.
func (p *pages) beginForget(id tree.ID) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if p.claims.has(id) && p.stageOf(id) == nil {
		p.forgetting[id] = struct{}{}
	}
}

func (p *pages) endForget(id tree.ID, gone bool) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if _, unused := p.forgetting[id]; unused && gone {
		p.claims.remove(id)
	}
	delete(p.forgetting, id)
}

// takeStage returns nil if none is free.
func (p *pages) takeStage() *stage {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for i := range p.stages {
		s := &p.stages[i]
		if s.buffer == nil {
			s.buffer, _ = unix.Mmap(-1, 0, maxPrefetchedFile+1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
		}
		if !s.taken && s.buffer != nil {
			s.taken = true
			return s
		}
	}
	return nil
}

func (p *pages) returnStage(s *stage) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	s.taken = false
}

// load claims a file for a stage, unless it is claimed already. unload must follow.
func (p *pages) load(s *stage, id tree.ID) bool {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if !p.record(id) {
		return false
	}
	s.file = id
	return true
}

// send reports whether the stage's buffer may go to the kernel. From then on only
// the kernel may touch it.
func (p *pages) send(s *stage) bool {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	s.sending = !s.revoked
	return s.sending
}

// unload frees the stage, and the file too if the kernel got nothing of it.
func (p *pages) unload(s *stage, reachedKernel bool) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if s.sending && s.revoked {
		_ = unix.Mprotect(s.buffer, unix.PROT_READ|unix.PROT_WRITE)
		p.stored.Broadcast()
	}
	if !reachedKernel && !s.revoked {
		p.claims.remove(s.file)
	}
	s.file, s.sending, s.revoked = 0, false, false
}

func (p *pages) close() (err error) {
	for _, s := range p.stages {
		if s.buffer != nil {
			err = errors.Join(err, unix.Munmap(s.buffer))
		}
	}
	return err
}
