// Package fsindex is a file system's index: a few sorted tables of fixed-width
// rows, kept in memory for the newest part of the log and in immutable runs for
// the rest. Each run covers one stretch of the log, and neighbours are merged in
// the background. Nothing is changed in place, so a crash cannot tear the index,
// readers need no lock, and a view of the past can reuse the older runs.
package fsindex

import "math"

// Table is one of the index's tables. The file system gives the columns their meaning.
type Table int

// The tables, in their stored order.
const (
	// Names has hashes for keys, and a filter that rules most absent ones out.
	Names Table = iota
	Inodes
	// Entries has a name with each row, in place of Y.
	Entries
	Links
	Extents
	Touches
	Xattrs
	Stamps
	TableCount
)

// Key orders the rows of a table.
type Key struct{ A, B uint64 }

// MaxKey is above every key in use.
var MaxKey = Key{math.MaxUint64, math.MaxUint64}

// Less reports whether k sorts before other.
func (k Key) Less(other Key) bool { return k.A < other.A || k.A == other.A && k.B < other.B }

// Row is a key and its two values. X is below 1<<63, and 0 only in a tombstone.
type Row struct {
	Key
	X, Y uint64
}

// A name is found through Y, which holds its offset and its length.
func packName(offset, length int) uint64 { return uint64(offset)<<8 | uint64(length) }

func unpackName(names []byte, y uint64) ([]byte, bool) {
	start, end := y>>8, y>>8+y&0xFF
	if end > uint64(len(names)) {
		return nil, false
	}
	return names[start:end], true
}

// State is what the log adds up to at one offset.
type State struct {
	Covered   int64 // the offset
	LastTime  int64 // of the last record, in Unix nanoseconds
	LastInode int64 // that the last record was about
	NextID    int64
	Records   int64

	Files, Directories, Names int64
	Size                      int64 // the sizes of all files
	Held                      int64 // bytes of contents and extended attributes in use

	// These give the cost on disk of what is in use: a name costs NameBytes /
	// NamesMade, and a byte StoredBytes / RawBytes.
	NamesMade, NameBytes  int64
	RawBytes, StoredBytes int64
}

type stateField struct {
	name  string
	value *int64
}

func (s *State) fields() []stateField {
	return []stateField{
		{"COVERED", &s.Covered}, {"LASTTIME", &s.LastTime}, {"LASTINO", &s.LastInode}, {"NEXTID", &s.NextID},
		{"RECORDS", &s.Records}, {"FILES", &s.Files}, {"DIRS", &s.Directories}, {"NAMES", &s.Names},
		{"FILESUM", &s.Size}, {"HELD", &s.Held}, {"NAMEMADE", &s.NamesMade}, {"ITOTSZ", &s.NameBytes},
		{"RAWSZ", &s.RawBytes}, {"DTOTSZ", &s.StoredBytes},
	}
}
