package fsrecord

import "encoding/binary"

type encoder []byte

func (e encoder) number(value uint64) encoder {
	if value < 0x80 {
		return append(e, byte(value))
	}
	return binary.AppendUvarint(e, value)
}

func (e encoder) signed(value int64) encoder { return e.number(uint64(value<<1 ^ value>>63)) }

func (e encoder) text(value []byte) encoder { return append(append(e, byte(len(value))), value...) }

// time takes one byte for a time that equals the one before it.
func (e encoder) time(value, before Time) encoder {
	if value == before {
		return append(e, 0)
	}
	return e.number(uint64(value.Nsec) + 1).signed(value.Sec - before.Sec)
}

func (e encoder) name(name *Name, id uint64) encoder {
	return e.number(name.Dir).signed(int64(name.Serial - id)).text(name.Name)
}

// Append appends the record's encoding, which is the key of its entry in the log.
func (r *Record) Append(dst []byte) []byte {
	flags := r.Flags
	if r.Stamp != 0 {
		flags |= hasStamp
	}
	if r.OldStamp != 0 {
		flags |= hasOldStamp
	}
	if r.Device != 0 || r.Content != 0 || r.XattrNames != 0 {
		flags |= hasRareAttrs
	}
	e := encoder(dst).number(uint64(flags))
	e = binary.BigEndian.AppendUint64(e, uint64(r.Time))
	e = e.number(r.ID).signed(int64(r.Previous - r.ID)).number(r.Version)
	e = e.number(uint64(r.Mode)).number(uint64(r.Links)).number(uint64(r.UID)).number(uint64(r.GID))
	e = e.number(uint64(r.Size)).number(uint64(r.Size - r.Allocated))
	e = e.time(r.Ctime, TimeAt(r.Time)).time(r.Mtime, r.Ctime).time(r.Atime, r.Mtime)
	if flags&hasStamp != 0 {
		e = e.signed(r.Time - r.Stamp)
	}
	if flags&hasOldStamp != 0 {
		e = e.signed(r.Time - r.OldStamp)
	}
	if flags&hasRareAttrs != 0 {
		e = e.number(uint64(r.Device)).number(r.Content).number(uint64(r.XattrNames)).number(uint64(r.XattrValues))
	}
	if !r.Has(Create) {
		e = e.signed(r.Change.Inodes).signed(r.Change.Size).signed(r.Change.Held)
	}
	if r.Has(HasUnlink) {
		e = e.name(&r.Unlink, r.ID)
	}
	if r.Has(HasLink) {
		e = e.name(&r.Link, r.ID)
	}
	if r.Has(HasLink | HasUnlink) {
		// No later than the record, so 0 is free to mean untouched.
		if r.Touched == 0 {
			e = e.number(0)
		} else {
			e = e.number(uint64(r.Time-r.Touched) + 1)
		}
	}
	if r.Has(HasCut) {
		e = e.number(uint64(r.Cut.Offset)).number(uint64(r.Cut.Length))
	}
	if r.Has(HasData) {
		e = e.number(uint64(r.Data.Offset))
	}
	if r.Has(Compressed) {
		e = e.number(uint64(r.Data.Length))
	}
	if r.Has(SetsXattr | DropsXattr) {
		e = e.text(r.XattrName)
	}
	return e
}
