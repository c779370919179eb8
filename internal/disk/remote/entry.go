package remote

import (
	"encoding/binary"
	"io/fs"
	"math"
	"path"
	"slices"
	"strings"
	"time"
)

// The leaves of a catalog hold two kinds of record:
//
//	'e' directory NUL name    an entry, so that a directory's entries lie together
//	'x' path NUL end          an extent, by the 8-byte offset at which it ends
const (
	entryTag      = "e"
	extentTag     = "x"
	maxNameLength = 4096
	directoryBit  = 0o40000
)

// entry is a file or directory of a pushed store.
type entry struct {
	name    string
	mode    fs.FileMode
	modTime time.Time
	size    int64
	// identity stays while the file only grows.
	identity uint64
	lineage  string
	volatile int64
}

// extent is a run of a file's bytes within one object.
type extent struct {
	start, length int64
	hash          digest
	object        *object
	at            int64 // in the object's payload
}

func (x extent) end() int64 { return x.start + x.length }

// file is an entry with all of its extents, in order.
type file struct {
	entry
	extents []extent
}

// validName reports whether name stays inside a store.
func validName(name string) bool {
	leaves := func(part string) bool { return part == "" || part == "." || part == ".." }
	return len(name) <= maxNameLength && !strings.Contains(name, "\x00") && !slices.ContainsFunc(strings.Split(name, "/"), leaves)
}

func directoryKey(dir string) string { return entryTag + dir + "\x00" }
func entryKey(name string) string    { return directoryKey(path.Dir(name)) + path.Base(name) }

func extentKey(name string, end int64) string {
	return string(binary.BigEndian.AppendUint64([]byte(extentTag+name+"\x00"), uint64(end)))
}

func (e entry) record() record {
	mode := uint64(e.mode.Perm())
	if e.mode.IsDir() {
		mode |= directoryBit
	}
	var value []byte
	for _, field := range []uint64{
		mode, uint64(e.modTime.Unix()), uint64(e.modTime.Nanosecond()), uint64(e.size), e.identity, uint64(e.volatile),
	} {
		value = binary.AppendUvarint(value, field)
	}
	return record{entryKey(e.name), appendString(value, e.lineage)}
}

func decodeEntry(r record) (entry, error) {
	dir, base, _ := strings.Cut(strings.TrimPrefix(r.key, entryTag), "\x00")
	in := decoder{rest: r.value}
	mode := in.number(directoryBit | 0o777)
	found := entry{
		name: path.Join(dir, base), mode: fs.FileMode(mode).Perm(), modTime: time.Unix(int64(in.unsigned()), in.number(1e9-1)),
		size: in.number(math.MaxInt64), identity: in.unsigned(),
		volatile: in.number(math.MaxInt64), lineage: string(in.bytes()),
	}
	if mode&directoryBit != 0 {
		found.mode |= fs.ModeDir
	}
	if !validName(found.name) || entryKey(found.name) != r.key {
		return entry{}, errMalformed
	}
	return found, in.done()
}

func (x extent) record(name string) record {
	value := append(binary.AppendUvarint(nil, uint64(x.length)), x.hash[:]...)
	return record{extentKey(name, x.end()), binary.AppendUvarint(appendObject(value, *x.object), uint64(x.at))}
}

func decodeExtent(r record) (name string, found extent, err error) {
	name, tail, _ := strings.Cut(strings.TrimPrefix(r.key, extentTag), "\x00")
	if len(tail) != 8 || !strings.HasPrefix(r.key, extentTag) {
		return "", extent{}, errMalformed
	}
	end := int64(binary.BigEndian.Uint64([]byte(tail)))
	in := decoder{rest: r.value}
	found = extent{length: in.number(objectSize), hash: in.digest(), object: new(in.object()), at: in.number(objectSize)}
	if found.start = end - found.length; found.length == 0 || end < found.length || found.at+found.length > found.object.size {
		return "", extent{}, errMalformed
	}
	return name, found, in.done()
}
