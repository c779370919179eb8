package fsrecord

import (
	"encoding/binary"
	"errors"
	"math"
	"syscall"
)

// ErrMalformed refuses a key that has a sound checksum but is no record.
var ErrMalformed = errors.New("the record makes no sense")

type decoder struct {
	key []byte
	at  int
	bad bool
}

func (d *decoder) number() uint64 {
	var value uint64
	for shift := uint(0); shift < 64 && d.at < len(d.key); shift += 7 {
		b := d.key[d.at]
		d.at++
		value |= uint64(b&0x7F) << shift
		if b < 0x80 {
			return value
		}
	}
	d.bad = true
	return 0
}

func (d *decoder) upTo(limit uint64) uint64 {
	value := d.number()
	if value > limit {
		d.bad = true
	}
	return value
}

func (d *decoder) small() uint32 { return uint32(d.upTo(math.MaxUint32)) }
func (d *decoder) size() int64   { return int64(d.upTo(math.MaxInt64)) }

func (d *decoder) signed() int64 {
	value := d.number()
	return int64(value>>1) ^ -int64(value&1)
}

func (d *decoder) take(length int) []byte {
	if d.at+length > len(d.key) {
		d.bad = true
		return make([]byte, length)
	}
	d.at += length
	return d.key[d.at-length : d.at]
}

func (d *decoder) text() []byte { return d.take(int(d.take(1)[0])) }

func (d *decoder) time(before Time) Time {
	nanos := d.upTo(1e9)
	if nanos == 0 {
		return before
	}
	return Time{before.Sec + d.signed(), uint32(nanos - 1)}
}

func (d *decoder) name(into *Name, id uint64) {
	into.Dir, into.Serial, into.Name = d.number(), id+uint64(d.signed()), d.text()
	if !validID(into.Dir) || !validID(into.Serial) || !ValidName(into.Name) {
		d.bad = true
	}
}

func validID(id uint64) bool { return id > 0 && id <= MaxID }

// ValidName reports whether a directory can hold the name, its length aside.
func ValidName[Text string | []byte](name Text) bool {
	for i := range len(name) {
		if name[i] == '/' || name[i] == 0 {
			return false
		}
	}
	return len(name) > 0 && string(name) != "." && string(name) != ".."
}

// ValidType reports whether st_mode has one of the seven types of file.
func ValidType(mode uint32) bool {
	switch mode & syscall.S_IFMT {
	case syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFLNK, syscall.S_IFIFO, syscall.S_IFSOCK, syscall.S_IFCHR, syscall.S_IFBLK:
		return true
	}
	return false
}

// Decode reads a record from the key of an entry. Its names point into key.
func (r *Record) Decode(key []byte, valueLen int64) error {
	d := decoder{key: key}
	*r = Record{Stored: valueLen}
	flags := Flags(d.upTo(allFlags))
	r.Flags = flags &^ (hasStamp | hasOldStamp | hasRareAttrs)
	r.Time = int64(binary.BigEndian.Uint64(d.take(8)))
	r.ID = d.number()
	r.Previous, r.Version = r.ID+uint64(d.signed()), d.number()
	r.Mode, r.Links, r.UID, r.GID = uint32(d.upTo(0xFFFF)), d.small(), d.small(), d.small()
	r.Size = d.size()
	r.Allocated = r.Size - int64(d.upTo(uint64(r.Size)))
	r.Ctime = d.time(TimeAt(r.Time))
	r.Mtime = d.time(r.Ctime)
	r.Atime = d.time(r.Mtime)
	if flags&hasStamp != 0 {
		r.Stamp = r.Time - d.signed()
	}
	if flags&hasOldStamp != 0 {
		r.OldStamp = r.Time - d.signed()
	}
	if flags&hasRareAttrs != 0 {
		r.Device, r.Content, r.XattrNames, r.XattrValues = d.small(), d.upTo(MaxID), d.size(), d.size()
	}
	if r.Has(Create) {
		r.Change = r.Weight()
	} else {
		r.Change = Weight{d.signed(), d.signed(), d.signed()}
	}
	r.decodeParts(&d, valueLen)
	if d.bad || d.at != len(key) || !validID(r.ID) || !ValidType(r.Mode) || r.IsDir() && r.Size > 0 || r.Stamp < 0 || valueLen > MaxValue {
		return ErrMalformed
	}
	return nil
}

func (r *Record) decodeParts(d *decoder, valueLen int64) {
	if r.Has(HasUnlink) {
		d.name(&r.Unlink, r.ID)
	}
	if r.Has(HasLink) {
		d.name(&r.Link, r.ID)
	}
	if r.Has(HasLink | HasUnlink) {
		if before := d.number(); before > 0 {
			r.Touched = r.Time - int64(before-1)
		}
	}
	if r.Has(HasCut) {
		r.Cut.Offset = d.size()
		r.Cut.Length = int64(d.upTo(uint64(math.MaxInt64 - r.Cut.Offset)))
	}
	if r.Has(HasData) {
		r.Data = Range{d.size(), valueLen}
	}
	if r.Has(Compressed) {
		r.Data.Length = int64(d.upTo(MaxValue))
	}
	if r.Has(HasData|Compressed) && (r.Data.Length == 0 || r.Data.End() < 0 || !r.Has(HasData) || r.Has(SetsXattr)) {
		d.bad = true
	}
	if r.Has(SetsXattr | DropsXattr) {
		r.XattrName = d.text()
	}
}
