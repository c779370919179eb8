package fsengine

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
)

// What the index's columns mean:
//
//	table    A           B            X               Y
//	Names    hash of (directory, name) id and type    serial
//	Inodes   id          0            newest record   links and type
//	Entries  directory   serial       id and type     the name
//	Links    id          serial       directory
//	Extents  content id  end offset   record          start offset
//	Touches  directory   0            record          time
//	Xattrs   id          hash of name record
//	Stamps   stamp       0            id and type

// typed packs a number with the type bits of st_mode.
type typed uint64

func withType(number uint64, mode uint32) uint64 { return number<<4 | uint64(mode>>12) }

func (t typed) number() uint64 { return uint64(t >> 4) }
func (t typed) mode() uint32   { return uint32(t&15) << 12 }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// nameKey has 96 bits from two unrelated hashes, one of them seeded, so that two
// names never meet by chance. If they are made to, the second is refused.
func (v *volume) nameKey(dir uint64, name []byte) fsindex.Key {
	var buffer [16 + 255]byte
	binary.LittleEndian.PutUint64(buffer[:], uint64(v.log.ID))
	binary.LittleEndian.PutUint64(buffer[8:], dir)
	length := 16 + copy(buffer[16:], name)
	return fsindex.Key{A: xxhash.Sum64(buffer[:length]), B: uint64(crc32.Checksum(name, castagnoli))}
}

func (v *volume) xattrKey(id uint64, name []byte) fsindex.Key {
	return fsindex.Key{A: id, B: v.nameKey(id, name).A >> 1}
}

var cursors = sync.Pool{New: func() any { return new(fsindex.Cursor) }}

// scan visits the rows between two keys until visit returns false. It must not change the index.
func (v *volume) scan(table fsindex.Table, from, to fsindex.Key, visit func(*fsindex.Cursor) bool) error {
	cursor := cursors.Get().(*fsindex.Cursor)
	defer cursors.Put(cursor)
	v.index.Seek(cursor, table, from, to)
	for cursor.Next() {
		if !visit(cursor) {
			break
		}
	}
	return cursor.Err()
}

// scanOf visits the rows of one A, from a B on.
func (v *volume) scanOf(table fsindex.Table, a, fromB uint64, visit func(*fsindex.Cursor) bool) error {
	return v.scan(table, fsindex.Key{A: a, B: fromB}, fsindex.Key{A: a, B: math.MaxUint64}, visit)
}

// apply enters a record at an offset into the index and the totals. The caller holds the guard.
func (v *volume) apply(r *fsrecord.Record, offset, size int64) error {
	x, at := v.index, uint64(offset)
	isNew := func(id uint64) bool { return id >= uint64(v.state.NextID) }
	x.Put(fsindex.Inodes, fsindex.Row{Key: fsindex.Key{A: r.ID}, X: at, Y: withType(uint64(r.Links), r.Mode)}, false)
	if r.ID == v.lastDir.ID {
		v.lastDir.ID = 0
	}
	if name := &r.Unlink; r.Has(fsrecord.HasUnlink) {
		x.Delete(fsindex.Names, v.nameKey(name.Dir, name.Name))
		x.Delete(fsindex.Entries, fsindex.Key{A: name.Dir, B: name.Serial})
		x.Delete(fsindex.Links, fsindex.Key{A: r.ID, B: name.Serial})
		v.touch(name.Dir, r.Touched, at)
		if r.IsDir() {
			v.reshapes++
		}
	}
	if name := &r.Link; r.Has(fsrecord.HasLink) {
		target := withType(r.ID, r.Mode)
		x.Put(fsindex.Names, fsindex.Row{Key: v.nameKey(name.Dir, name.Name), X: target, Y: name.Serial}, false)
		x.PutEntry(fsindex.Key{A: name.Dir, B: name.Serial}, target, name.Name, isNew(name.Serial))
		x.Put(fsindex.Links, fsindex.Row{Key: fsindex.Key{A: r.ID, B: name.Serial}, X: name.Dir}, isNew(name.Serial))
		v.touch(name.Dir, r.Touched, at)
	}
	if r.Has(fsrecord.HasCut) {
		if err := v.cutExtents(r.ContentID(), r.Cut); err != nil {
			return err
		}
	}
	if r.Has(fsrecord.HasData) {
		key := fsindex.Key{A: r.ContentID(), B: uint64(r.Data.End())}
		x.Put(fsindex.Extents, fsindex.Row{Key: key, X: at, Y: uint64(r.Data.Offset)}, isNew(key.A))
	}
	if r.Has(fsrecord.SetsXattr) {
		x.Put(fsindex.Xattrs, fsindex.Row{Key: v.xattrKey(r.ID, r.XattrName), X: at}, false)
	} else if r.Has(fsrecord.DropsXattr) {
		x.Delete(fsindex.Xattrs, v.xattrKey(r.ID, r.XattrName))
	}
	if r.OldStamp != 0 {
		x.Delete(fsindex.Stamps, fsindex.Key{A: uint64(r.OldStamp)})
	}
	if r.Stamp != 0 && r.Links > 0 {
		row := fsindex.Row{Key: fsindex.Key{A: uint64(r.Stamp)}, X: withType(r.ID, r.Mode)}
		x.Put(fsindex.Stamps, row, r.Stamp > v.state.LastTime)
	}
	account(&v.state, r, offset, size)
	return nil
}

func (v *volume) touch(dir uint64, when int64, record uint64) {
	if when != 0 {
		v.index.Put(fsindex.Touches, fsindex.Row{Key: fsindex.Key{A: dir}, X: record, Y: uint64(when)}, false)
	}
}

func (v *volume) cutExtents(content uint64, cut fsrecord.Range) error {
	start, end := uint64(cut.Offset), uint64(cut.End())
	// The rows are changed a batch at a time, since a cursor does not survive that.
	for batch, more := make([]fsindex.Row, 0, 64), true; more; batch = batch[:0] {
		if err := v.extents(content, cut, func(row fsindex.Row) bool {
			batch = append(batch, row)
			return len(batch) < cap(batch)
		}); err != nil {
			return err
		}
		more = len(batch) == cap(batch)
		for _, row := range batch {
			if row.Y < start {
				v.index.Put(fsindex.Extents, fsindex.Row{Key: fsindex.Key{A: content, B: start}, X: row.X, Y: row.Y}, false)
			}
			if row.B > end {
				v.index.Put(fsindex.Extents, fsindex.Row{Key: row.Key, X: row.X, Y: end}, false)
			} else {
				v.index.Delete(fsindex.Extents, row.Key)
			}
			cut.Offset = int64(min(row.B, end))
			cut.Length = int64(end) - cut.Offset
		}
	}
	return nil
}

// extents visits those that overlap a range, in order.
func (v *volume) extents(content uint64, within fsrecord.Range, visit func(fsindex.Row) bool) error {
	if within.Length <= 0 {
		return nil
	}
	end := uint64(within.End())
	from, to := fsindex.Key{A: content, B: uint64(within.Offset) + 1}, fsindex.Key{A: content, B: end + fsrecord.MaxValue}
	return v.scan(fsindex.Extents, from, to, func(c *fsindex.Cursor) bool { return c.Y < end && visit(c.Row) })
}

// longExtent is the length from which compaction would keep an extent's record as it is.
const longExtent = 64 << 10

func account(s *fsindex.State, r *fsrecord.Record, offset, size int64) {
	s.Covered, s.LastTime, s.LastInode = offset+size, max(s.LastTime, r.Time), int64(r.ID)
	s.Records++
	s.NextID = max(s.NextID, int64(max(r.ID, r.Link.Serial, r.Content))+1)
	if r.IsDir() {
		s.Directories += r.Change.Inodes
	} else {
		s.Files += r.Change.Inodes
	}
	s.Size += r.Change.Size
	s.Held += r.Change.Held
	if r.Has(fsrecord.HasLink) {
		s.Names++
	}
	if r.Has(fsrecord.HasUnlink) {
		s.Names--
	}
	value := frame.StoredSize(r.Stored)
	head := size - value
	if r.Has(fsrecord.Create|fsrecord.HasLink) && r.Links > 0 {
		s.NamesMade, s.NameBytes = s.NamesMade+1, s.NameBytes+head
	} else if r.Data.Length >= longExtent || r.Has(fsrecord.SetsXattr) {
		s.StoredBytes += head
	}
	s.StoredBytes += value
	if r.Has(fsrecord.SetsXattr) {
		s.RawBytes += r.Stored
	}
	s.RawBytes += r.Data.Length
}
