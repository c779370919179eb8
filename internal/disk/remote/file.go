package remote

import (
	"errors"
	"io"
	"io/fs"
	"sync/atomic"
	"syscall"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
)

// openFile moves on to each new head in which its name keeps its identity, and
// otherwise stays with the last one that had it.
type openFile struct {
	source  *source
	path    string
	state   atomic.Pointer[fileState]
	streams streams
}

type fileState struct {
	view  *view
	entry *entry
	// checked is the newest view in which the name has been looked up.
	checked *view
	recent  atomic.Pointer[extent]
}

func (f *openFile) current() *fileState {
	state, newest := f.state.Load(), f.source.view.Load()
	if state.checked == newest {
		return state
	}
	found, exists, err := newest.find(f.source.ctx, state.entry.name)
	if err != nil {
		return state // still sound, and the next call tries again
	}
	next := &fileState{view: state.view, entry: state.entry, checked: newest}
	if exists && found.identity == state.entry.identity {
		next.view, next.entry = newest, found
	}
	f.state.CompareAndSwap(state, next)
	return next
}

func (f *openFile) ReadAt(p []byte, offset int64) (int, error) {
	state := f.current()
	if state.entry.mode.IsDir() {
		return 0, &fs.PathError{Op: "read", Path: f.path, Err: syscall.EISDIR}
	} else if offset < 0 {
		return 0, &fs.PathError{Op: "read", Path: f.path, Err: syscall.EINVAL}
	}
	n, err := f.read(state, p, offset)
	if errors.Is(err, bucket.ErrMissing) && f.source.refresh() == nil {
		// A push that we had not seen may have moved these bytes.
		n, err = f.read(f.current(), p, offset)
	}
	if err != nil {
		return 0, ioError{err}
	} else if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (f *openFile) read(state *fileState, p []byte, offset int64) (int, error) {
	s := f.source
	p = p[:max(0, min(int64(len(p)), state.entry.size-offset))]
	if len(p) == 0 {
		return 0, nil
	}
	s.blocks.credit.earn(int64(len(p)))
	if from, to := f.streams.note(offset, int64(len(p)), &s.blocks.credit); from < to {
		f.prefetch(state, from, to)
	}
	if x := state.recent.Load(); len(p) > blockSize && (x == nil || offset < x.start || offset+int64(len(p)) > x.end()) {
		f.prefetch(state, offset, offset+int64(len(p))) // so that its extents come together
	}
	for rest := p; len(rest) > 0; {
		x := state.recent.Load()
		if x == nil || offset < x.start || offset >= x.end() {
			found, err := state.view.locate(s.ctx, state.entry, offset)
			if err != nil {
				return 0, err
			}
			x = &found
			state.recent.Store(x)
		}
		n, at := min(int64(len(rest)), x.end()-offset), x.at+offset-x.start
		if err := s.blocks.read(s.ctx, *x.object, rest[:n], at); err != nil {
			return 0, err
		}
		rest, offset = rest[n:], offset+n
	}
	return len(p), nil
}

// prefetch starts to fetch a range, with one request for extents that lie side by side.
func (f *openFile) prefetch(state *fileState, from, to int64) {
	s := f.source
	var run extent
	for to = min(to, state.entry.size); from < to; {
		x, err := state.view.locate(s.ctx, state.entry, from)
		if err != nil {
			break // the read that needs it will say so
		}
		at, length := x.at+from-x.start, min(to, x.end())-from
		if run.object == nil || *run.object != *x.object || run.at+run.length != at {
			if run.object != nil {
				s.blocks.prefetch(s.ctx, *run.object, run.at, run.length)
			}
			run = extent{object: x.object, at: at}
		}
		run.length, from = run.length+length, from+length
	}
	if run.object != nil {
		s.blocks.prefetch(s.ctx, *run.object, run.at, run.length)
	}
}

// Advise takes no hint: what has been read is a better guide to what is worth a
// request, and hints sized for a local disk would cut the read-ahead into scraps.
func (f *openFile) Advise(int64, int64, disk.Advice) {}

func (f *openFile) Stat() (disk.Info, error) {
	state := f.current()
	return f.source.info(state.checked, state.entry), nil
}

func (f *openFile) Path() string                          { return f.path }
func (f *openFile) Close() error                          { return nil }
func (f *openFile) Sync() error                           { return nil }
func (f *openFile) WriteAt([]byte, int64) (int, error)    { return 0, readOnly("write", f.path) }
func (f *openFile) Truncate(int64) error                  { return readOnly("truncate", f.path) }
func (f *openFile) Reserve(int64, int64) error            { return readOnly("reserve space in", f.path) }
func (f *openFile) Map(int64) (disk.Mapping, error)       { return nil, errors.ErrUnsupported }
func (f *openFile) Lock(int64, disk.LockMode, bool) error { return nil }
func (f *openFile) Locked(int64) (bool, error)            { return false, nil }
