package fsengine

import (
	"errors"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/internal/fsrecord"
)

const (
	// maxSteps bounds the records of one operation, and so the memory to replay it.
	maxSteps = 8192
	// A record takes in further changes to its file that come within amendGap of
	// each other, for up to amendSpan. That makes one record of tar's create,
	// write, chown and chmod, and is the grain of the store's history.
	amendGap   = 500 * time.Microsecond
	amendSpan  = 10 * time.Millisecond
	amendBytes = compressedChunk
)

// operation is the change being put together: one record or more, applied as one.
type operation struct {
	time   int64 // never repeats or goes back
	clock  fsrecord.Time
	wall   int64 // the clock again, in nanoseconds, and no later than time
	nextID uint64
	steps  []step
	// amendable lets a single step stay open for more.
	amendable bool
	key       []byte
	packed    []byte
}

type step struct {
	fsrecord.Record
	before       fsrecord.Inode
	value        []byte
	offset, size int64
}

// pendingRecord is the last record while it can still be amended. The index
// already points at the offset where it will be.
type pendingRecord struct {
	step
	open        bool
	began       int64
	stateBefore fsindex.State
}

// begin starts an operation.
func (v *volume) begin(clock time.Time) {
	op := &v.op
	op.wall, op.clock = max(clock.UnixNano(), 1), fsrecord.TimeOf(clock)
	op.time = max(op.wall, v.state.LastTime+1, v.horizon)
	op.nextID, op.steps, op.amendable = uint64(v.state.NextID), op.steps[:0], false
}

func (v *volume) newID() uint64 {
	v.op.nextID++
	return v.op.nextID - 1
}

// edit adds a step that changes an inode. The result is valid until the next step is added.
func (v *volume) edit(before fsrecord.Inode) *step {
	v.op.steps = append(v.op.steps, step{})
	s := &v.op.steps[len(v.op.steps)-1]
	s.before, s.Inode = before, before
	s.Version, s.Time, s.Ctime = before.Version+1, v.op.time, v.op.clock
	return s
}

// create adds a step that makes an inode.
func (v *volume) create(inode fsrecord.Inode) *step {
	inode.ID = v.newID()
	s := v.edit(inode)
	s.Flags, s.before = fsrecord.Create, fsrecord.Inode{}
	return s
}

func (v *volume) link(s *step, dir, serial uint64, name []byte) {
	s.Flags |= fsrecord.HasLink
	s.Link, s.Touched = fsrecord.Name{Dir: dir, Serial: serial, Name: name}, v.op.wall
}

func (v *volume) unlink(s *step, name fsrecord.Name) {
	s.Flags |= fsrecord.HasUnlink
	s.Unlink, s.Touched = name, v.op.wall
}

// addData puts contents in the last step, and in more of the same if they are too long.
func (v *volume) addData(offset int64, contents []byte) {
	for len(contents) > 0 {
		s := &v.op.steps[len(v.op.steps)-1]
		if s.Has(fsrecord.HasData) {
			ctime := s.Ctime
			s = v.edit(s.Inode)
			s.Ctime = ctime
		}
		length := min(len(contents), v.chunkSize())
		s.Flags |= fsrecord.HasData
		s.Data, s.value = fsrecord.Range{Offset: offset, Length: int64(length)}, contents[:length]
		offset, contents = offset+int64(length), contents[length:]
	}
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// commit logs and applies the operation. A deletion goes through on a full disk.
func (v *volume) commit(deletion bool) error {
	steps := v.op.steps
	for i := range steps {
		steps[i].Follow(&steps[i].before)
	}
	return v.commitAsIs(deletion)
}

// commitAsIs is commit for records that are complete.
func (v *volume) commitAsIs(deletion bool) error {
	steps := v.op.steps
	if v.op.nextID > fsrecord.MaxID {
		return syscall.ENOSPC
	}
	if err := v.makeIndexRoom(); err != nil && (!deletion || !isFull(err)) {
		return err
	}
	var room int64
	if v.pending.open {
		room = fslog.MaxEntrySize(len(v.pending.value))
	}
	for i := range steps {
		room += fslog.MaxEntrySize(len(steps[i].value))
	}
	if err := v.log.Reserve(room, deletion); err != nil {
		return err
	}
	if v.op.amendable && len(steps) == 1 && len(steps[0].value) < amendBytes {
		return v.keepOpen(&steps[0])
	}
	v.seal()
	previous := uint64(v.state.LastInode)
	for i := range steps {
		s := &steps[i]
		if i < len(steps)-1 {
			s.Flags |= fsrecord.More
		}
		s.Previous, previous = previous, s.ID
		s.offset, s.size = v.write(&s.Record, s.value)
		s.value = nil
	}
	v.guard.Lock()
	defer v.guard.Unlock()
	for i := range steps {
		if err := v.apply(&steps[i].Record, steps[i].offset, steps[i].size); err != nil {
			return v.log.Fail(err)
		}
	}
	return nil
}

func (v *volume) write(r *fsrecord.Record, value []byte) (offset, size int64) {
	if v.compress && r.Has(fsrecord.HasData) && !r.Has(fsrecord.Compressed) {
		var shrank bool
		if v.op.packed, shrank = pack(v.op.packed, value); shrank {
			r.Flags, value = r.Flags|fsrecord.Compressed, v.op.packed
		}
	}
	r.Stored = int64(len(value))
	v.op.key = r.Append(v.op.key[:0])
	return v.log.Append(v.op.key, value, v.guard)
}

func (v *volume) makeIndexRoom() error {
	v.index.Collect(v.guard)
	if flushed := v.index.Flushed(); v.index.Rows() < v.options.flushRows &&
		v.state.Records-flushed.Records < flushRecords && v.state.Covered-flushed.Covered < flushBytes {
		return nil
	}
	if err := v.flush(); err != nil {
		return err
	}
	return v.index.Flush(v.state, v.guard)
}

func (p *pendingRecord) takes(s *step) bool {
	return p.open && p.ID == s.ID && p.ContentID() == s.ContentID() && s.Flags&^fsrecord.HasData == 0 &&
		s.Time-p.Time <= int64(amendGap) && s.Time-p.began <= int64(amendSpan) &&
		(!s.Has(fsrecord.HasData) || !p.Has(fsrecord.HasData) ||
			s.Data.Offset == p.Data.End() && len(p.value)+len(s.value) <= amendBytes)
}

// keepOpen makes the step the pending record, or a part of it.
func (v *volume) keepOpen(s *step) error {
	p := &v.pending
	amend := p.takes(s)
	if !amend {
		v.seal()
	}
	v.guard.Lock()
	defer v.guard.Unlock()
	if amend {
		if p.Has(fsrecord.HasData) && s.Has(fsrecord.HasData) {
			v.index.Delete(fsindex.Extents, fsindex.Key{A: p.ContentID(), B: uint64(p.Data.End())})
			p.Data.Length += s.Data.Length
		} else if s.Has(fsrecord.HasData) {
			p.Flags, p.Data = p.Flags|fsrecord.HasData, s.Data
		}
		if s.OldStamp != 0 {
			v.index.Delete(fsindex.Stamps, fsindex.Key{A: uint64(s.OldStamp)})
		}
		s.Version = p.Version
		p.Inode, p.Time, p.value = s.Inode, s.Time, append(p.value, s.value...)
		p.Follow(&p.before)
		v.state = p.stateBefore
	} else {
		value := append(p.value[:0], s.value...)
		*p = pendingRecord{step: *s, open: true, began: s.Time, stateBefore: v.state}
		p.value, p.offset, p.Previous = value, v.log.End(), uint64(v.state.LastInode)
	}
	s.value, p.Stored = nil, int64(len(p.value))
	if err := v.apply(&p.Record, p.offset, fslog.UsualEntrySize(len(p.value))); err != nil {
		return v.log.Fail(err)
	}
	return nil
}

// seal appends the pending record to the log.
func (v *volume) seal() {
	p := &v.pending
	if !p.open {
		return
	}
	record := p.Record // readers still look at the original
	offset, size := v.write(&record, p.value)
	v.guard.Lock()
	defer v.guard.Unlock()
	p.open, v.state = false, p.stateBefore
	account(&v.state, &record, offset, size)
}
