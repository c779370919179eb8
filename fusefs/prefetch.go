package fusefs

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/seqfs/seqfs/tree"
)

const (
	maxPrefetchedFile = 1 << 20
	// A window is how many files one read brings along. It doubles as the reader goes on.
	firstWindow, trustedWindow, maxWindow = 16, 64, 256
	maxWindowBytes                        = 4 << 20
	// From this size on, a window is worth waking the processor that the reader has left idle.
	sharedBytes = 128 << 10
	// maxWindowEntries bounds the search for files among directories and the like.
	maxWindowEntries = 2048
	// nextTriggers is how many files past a window are watched for the reader's arrival.
	nextTriggers = 4
	maxTriggers  = 32 << 10
	// trustSpan is for how many directories a reader that goes through whole
	// directories is served as soon as it lists one.
	trustSpan = 16
)

// prefetcher spots a program that reads a directory's files one after another.
// Putting the next ones into the page cache saves it two requests for each.
//
// One file from a directory is no sign of that, but a second is.
type prefetcher struct {
	mutex sync.Mutex
	// The files whose first read is telling, in two generations to bound their number.
	triggers, older map[tree.ID]*sweep
	// The latest thread to show the sign, in how many directories running, and the trust it has left.
	reader        uint32
	streak, trust int
	// The directory listed last.
	latest *sweep
}

// sweep is the progress of prefetching through one directory.
type sweep struct {
	dir    tree.ID
	cursor uint64
	window int
	reader uint32
	reads  int
	busy   bool
}

func worthPrefetching(attr *tree.Attr) bool {
	return attr.Mode.IsRegular() && attr.Size > 0 && attr.Size <= maxPrefetchedFile
}

// listed notes the first files of a directory that a program is listing.
func (p *prefetcher) listed(dir tree.ID, files []tree.ID) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if p.latest = (&sweep{dir: dir}); len(files) > 1 {
		p.watch(p.latest, files)
	}
}

// beginListed returns the sweep that a trusted reader starts by going on with a listing.
// By then the kernel knows the files of the listing's first part.
func (p *prefetcher) beginListed(dir tree.ID, reader uint32) *sweep {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	s := p.latest
	if s == nil || s.dir != dir || s.reads > 0 || reader != p.reader || p.trust == 0 {
		return nil
	}
	p.trust--
	s.reader, s.reads, s.window, s.busy = reader, 1, trustedWindow, true
	return s
}

func (p *prefetcher) watch(s *sweep, files []tree.ID) {
	if p.triggers == nil || len(p.triggers) >= maxTriggers {
		p.triggers, p.older = map[tree.ID]*sweep{}, p.triggers
	}
	for _, id := range files {
		p.triggers[id] = s
	}
}

// begin returns the sweep that a file's first read moves on, if any.
func (p *prefetcher) begin(id tree.ID, reader uint32) *sweep {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	s := p.triggers[id]
	if s == nil {
		s = p.older[id]
	}
	if s == nil || s.busy {
		return nil
	}
	// Readers that share a directory would run into each other's prefetches.
	sameReader := s.reader == reader
	s.reader, s.reads = reader, s.reads+1
	switch {
	case s.reads == 1 || !sameReader:
		return nil
	case s.window > 0:
		if reader == p.reader && p.streak > 2 {
			p.trust = trustSpan
		}
	case reader != p.reader:
		p.reader, p.streak, p.trust = reader, 1, 0
	default:
		if p.streak++; p.streak > 2 {
			p.trust = trustSpan
		}
	}
	s.window, s.busy = min(max(2*s.window, firstWindow), maxWindow), true
	return s
}

func (p *prefetcher) end(s *sweep, next []tree.ID) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	s.busy = false
	p.watch(s, next)
}

// advance moves a sweep on, if there is one, before the reader's request is answered.
// The reader is thus held still, and does not race for the pages that are being filled.
func (f *fileSystem) advance(s *sweep) {
	if s == nil {
		return
	}
	var next []tree.ID
	defer func() { f.prefetch.end(s, next) }()

	var files []upcoming
	var bytes int64
	window, entries := 0, maxWindowEntries
	// An error is left for the read that needs those bytes.
	_ = f.tree.List(s.dir, s.cursor, func(entry tree.Entry) bool {
		if entry.Err == nil && worthPrefetching(&entry.Attr) && !f.pages.claimed(entry.Attr.ID) {
			if files = append(files, upcoming{entry.Attr.ID, s.cursor}); window < s.window && bytes < maxWindowBytes {
				window, bytes = window+1, bytes+entry.Attr.Size
			}
		}
		s.cursor, entries = entry.Cursor, entries-1
		return len(files) < window+nextTriggers && entries > 0
	})
	left := files[f.prefetchFiles(files[:window], bytes >= sharedBytes):]
	for i, file := range left[:min(len(left), nextTriggers)] {
		if next = append(next, file.id); i == 0 {
			s.cursor = file.before
		}
	}
}

// upcoming is a file to prefetch, and the cursor from which a listing reaches it.
type upcoming struct {
	id     tree.ID
	before uint64
}

// prefetchFiles returns how many it has dealt with before one that the kernel does not know.
func (f *fileSystem) prefetchFiles(files []upcoming, share bool) int {
	var taken, end atomic.Int64
	end.Store(int64(len(files)))
	work := func() {
		stage := f.pages.takeStage()
		if stage == nil {
			return
		}
		defer f.pages.returnStage(stage)
		for mine := taken.Add(1) - 1; mine < end.Load(); mine = taken.Add(1) - 1 {
			if !f.prefetchFile(stage, files[mine].id) {
				end.Store(min(mine, end.Load())) // a race costs a few files their prefetch, no more
			}
		}
	}
	var helper sync.WaitGroup
	if share && len(files) > 1 {
		helper.Go(func() {
			defer func() {
				if cause := recover(); cause != nil {
					f.panicked(cause)
				}
			}()
			work()
		})
	}
	func() {
		defer helper.Wait()
		work()
	}()
	return int(min(taken.Load(), end.Load()))
}

// prefetchFile reports false if the kernel has not been told of the file yet.
func (f *fileSystem) prefetchFile(s *stage, id tree.ID) (known bool) {
	if !f.pages.load(s, id) {
		return true
	}
	reachedKernel := false
	defer func() { f.pages.unload(s, reachedKernel) }()
	n, err := f.tree.ReadAt(id, s.buffer, 0)
	if err != nil || n > maxPrefetchedFile || !f.pages.send(s) {
		return true
	}
	err = f.conn.Store(uint64(id), s.buffer[:n])
	if err == nil {
		f.prefetched.Add(1)
		f.readBytes.Add(int64(n))
	}
	reachedKernel = !errors.Is(err, syscall.ENOENT)
	return reachedKernel
}
