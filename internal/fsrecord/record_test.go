package fsrecord

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// smallFile is the record that docs/formats/filesystem.md takes apart.
func smallFile() Record {
	const now = 1_700_000_000_000_000_000
	when := TimeAt(now)
	r := Record{
		Flags: Create | HasLink | HasData, Time: now, Previous: 1, Touched: now, Stored: 5,
		Inode: Inode{
			ID: 2, Version: 1, Mode: syscall.S_IFREG | 0o644, Links: 1, UID: 1000, GID: 1000,
			Size: 5, Allocated: 5, Atime: when, Mtime: when, Ctime: when,
		},
		Link: Name{Dir: 1, Serial: 2, Name: []byte("a.txt")}, Data: Range{Length: 5},
	}
	r.Change = r.Weight()
	return r
}

func TestEncodingIsAsDocumented(t *testing.T) {
	r := smallFile()
	const want = "07 17979cfe362a0000 02 01 01 a48302 01 e807 e807 05 00 000000 010005612e747874 01 00"
	if got := hex.EncodeToString(r.Append(nil)); got != strings.ReplaceAll(want, " ", "") {
		t.Errorf("encoded as %s, want %s", got, want)
	}
}

type generator struct{ *rand.Rand }

// upTo favours both ends of the range, and spreads evenly over the lengths of varints.
func (g generator) upTo(limit int64) int64 {
	if g.IntN(4) == 0 {
		return limit * g.Int64N(2)
	}
	return min(g.Int64()>>g.IntN(63), limit)
}

func (g generator) id() uint64    { return uint64(1 + g.upTo(MaxID-1)) }
func (g generator) small() uint32 { return uint32(g.upTo(math.MaxUint32)) }
func (g generator) signed() int64 { return g.upTo(math.MaxInt64) ^ -g.Int64N(2) }
func (g generator) text() []byte  { return bytes.Repeat([]byte{0xFF}, int(1+g.upTo(254))) }
func (g generator) name() Name    { return Name{g.id(), g.id(), g.text()} }

func (g generator) time(before Time) Time {
	if g.IntN(2) == 0 {
		return before
	}
	return Time{g.signed(), uint32(g.upTo(1e9 - 1))}
}

func (g generator) record() Record {
	types := []uint32{syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFLNK, syscall.S_IFIFO, syscall.S_IFSOCK, syscall.S_IFCHR, syscall.S_IFBLK}
	r := Record{Flags: Flags(g.IntN(int(hasStamp))), Time: g.upTo(math.MaxInt64), Previous: g.id(), Stored: 1 + g.upTo(MaxValue-1)}
	r.ID, r.Version, r.Mode = g.id(), uint64(g.signed()), types[g.IntN(len(types))]|g.Uint32N(0o10000)
	r.Links, r.UID, r.GID, r.Size = g.small(), g.small(), g.small(), g.upTo(math.MaxInt64)
	if r.IsDir() {
		r.Size = 0
	}
	r.Allocated, r.Stamp, r.OldStamp = g.upTo(r.Size), g.upTo(math.MaxInt64), g.upTo(math.MaxInt64)
	r.Ctime = g.time(TimeAt(r.Time))
	r.Mtime = g.time(r.Ctime)
	r.Atime = g.time(r.Mtime)
	r.Device, r.Content = g.small(), uint64(g.upTo(MaxID))
	if r.XattrNames = g.upTo(math.MaxInt64); r.XattrNames > 0 {
		r.XattrValues = g.upTo(math.MaxInt64)
	}
	if r.Change = r.Weight(); !r.Has(Create) {
		r.Change = Weight{g.signed(), g.signed(), g.signed()}
	}
	if r.Has(HasLink) {
		r.Link, r.Touched = g.name(), g.upTo(r.Time)
	}
	if r.Has(HasUnlink) {
		r.Unlink, r.Touched = g.name(), g.upTo(r.Time)
	}
	if r.Has(HasCut) {
		r.Cut.Offset = g.upTo(math.MaxInt64)
		r.Cut.Length = g.upTo(math.MaxInt64 - r.Cut.Offset)
	}
	if r.Has(HasData) {
		r.Flags &^= SetsXattr
		r.Data = Range{g.upTo(math.MaxInt64 - MaxValue), r.Stored}
	} else {
		r.Flags &^= Compressed
	}
	if r.Has(Compressed) {
		r.Data.Length = 1 + g.upTo(MaxValue-1)
	}
	if r.Has(SetsXattr | DropsXattr) {
		r.XattrName = g.text()
	}
	return r
}

func TestRoundTrip(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(1, 0))}
	for range 5000 {
		want := g.record()
		key := want.Append(nil)
		var got Record
		if err := got.Decode(key, want.Stored); err != nil || !reflect.DeepEqual(got, want) || len(key) > MaxKey {
			t.Fatalf("%d bytes decode as\n%+v, %v; want\n%+v", len(key), got, err, want)
		}
		for _, wrong := range [][]byte{key[:g.IntN(len(key))], append(slices.Clone(key), 0)} {
			if err := got.Decode(wrong, want.Stored); !errors.Is(err, ErrMalformed) {
				t.Fatalf("%d bytes of a key of %d decode with error %v", len(wrong), len(key), err)
			}
		}
	}
}

func TestNonsenseIsRefused(t *testing.T) {
	for name, spoil := range map[string]func(*Record){
		"an unknown flag":           func(r *Record) { r.Flags |= allFlags + 1 },
		"a directory with a size":   func(r *Record) { r.Mode = syscall.S_IFDIR },
		"inode 0":                   func(r *Record) { r.ID = 0 },
		"too large an inode":        func(r *Record) { r.ID = MaxID + 1 },
		"no type":                   func(r *Record) { r.Mode = 0o644 },
		"more data than size":       func(r *Record) { r.Allocated++ },
		"a second of nanoseconds":   func(r *Record) { r.Mtime.Nsec = 1e9 },
		"a stamp before 1970":       func(r *Record) { r.Stamp = -1 },
		"an empty name":             func(r *Record) { r.Link.Name = nil },
		"a slash":                   func(r *Record) { r.Link.Name = []byte("a/b") },
		"a NUL":                     func(r *Record) { r.Link.Name = []byte("a\x00") },
		"two dots":                  func(r *Record) { r.Link.Name = []byte("..") },
		"directory 0":               func(r *Record) { r.Link.Dir = 0 },
		"no data":                   func(r *Record) { r.Stored = 0 },
		"too long a value":          func(r *Record) { r.Stored = MaxValue + 1 },
		"data past the last offset": func(r *Record) { r.Data.Offset = math.MaxInt64 },
		"a compression bomb":        func(r *Record) { r.Flags, r.Data.Length = r.Flags|Compressed, MaxValue+1 },
		"two values":                func(r *Record) { r.Flags |= SetsXattr },
		"a cut past the last offset": func(r *Record) {
			r.Flags, r.Cut = r.Flags|HasCut, Range{math.MaxInt64, 1}
		},
	} {
		r := smallFile()
		spoil(&r)
		if err := new(Record).Decode(r.Append(nil), r.Stored); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %v, want %v", name, err, ErrMalformed)
		}
	}
}

func FuzzDecode(f *testing.F) {
	g := generator{rand.New(rand.NewPCG(2, 0))}
	for range 20 {
		r := g.record()
		f.Add(r.Append(nil), uint32(r.Stored))
	}
	f.Fuzz(func(t *testing.T, key []byte, valueLen uint32) {
		var first, second Record
		if first.Decode(key, int64(valueLen)) != nil {
			return
		}
		if first.Allocated < 0 || first.Allocated > first.Size || first.Data.Length > MaxValue || first.Data.End() < 0 || first.Cut.End() < 0 {
			t.Fatalf("accepted %+v", first)
		}
		// Compaction writes again what it has decoded.
		again := first.Append(nil)
		if err := second.Decode(again, int64(valueLen)); err != nil || len(again) > MaxKey || !bytes.Equal(second.Append(nil), again) {
			t.Fatalf("%+v comes back as %+v, %v", first, second, err)
		}
	})
}
