// Package sidecar reads and writes the files that describe a segment: the
// ".index" of iseg, and the ".metadata", ".summary" and MANIFEST of simple.
// docs/formats/dataset.md has their layouts.
package sidecar

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

// Version is the newest format that this release reads, and the one it writes.
const Version = 1

// Span places bytes in a segment. In a directory, Offset is the file's number.
type Span struct {
	Offset, Size int64
	Checksum     uint64
}

// Identity is equal for duplicates. It is zero where there are none.
type Identity [16]byte

// Record is a live datum.
type Record struct {
	Span
	Time     meta.Time
	Identity Identity
	Revision uint8
	Items    meta.Set
}

// Reason says why bytes are not live.
type Reason string

// The reasons.
const (
	Deleted  Reason = "deleted"
	Replaced Reason = "replaced"
	Damaged  Reason = "damaged"
	Padding  Reason = "padding"
)

// Removed is bytes that await a repack. They stay on record so that no rescan
// brings them back.
type Removed struct {
	Span
	Why Reason
}

// Header describes a segment as a whole.
type Header struct {
	// Generation is random, and stays for as long as the segment only grows.
	Generation uint64
	// Absorbed is, in an archive, the generation of the live segment last moved in.
	Absorbed uint64
	Dir      bool
	// Covered is the size of the data, or in a directory the next file's number.
	Covered int64
	// Unique and Index are the config's lists that the records follow, with commas.
	Unique, Index string

	// The rest follows from the records.
	Count, Bytes, RemovedBytes int64
	Digest                     uint64
}

// Table is all that is known of a segment.
type Table struct {
	Header
	Records []Record
	Removed []Removed
}

func itemDigest(item meta.Item) uint64 {
	return xxhash.Sum64String(item.Type)*31 + xxhash.Sum64String(item.Value)
}

func setDigest(items meta.Set) (digest uint64) {
	for _, item := range items {
		digest += itemDigest(item)
	}
	return digest
}

// count adds a record to the totals, or with a sign of -1 takes it away.
func (h *Header) count(r *Record, items uint64, sign int64) {
	row := make([]byte, 0, 64)
	for _, field := range [...]uint64{uint64(r.Offset), uint64(r.Size), r.Checksum, uint64(r.Time), uint64(r.Revision), items} {
		row = binary.LittleEndian.AppendUint64(row, field)
	}
	h.Digest += uint64(sign) * xxhash.Sum64(append(row, r.Identity[:]...))
	h.Count += sign
	h.Bytes += sign * r.Size
}

func (h *Header) resetTotals() { h.Count, h.Bytes, h.RemovedBytes, h.Digest = 0, 0, 0, 0 }

// Recount brings the header's totals up to date.
func (t *Table) Recount() {
	t.resetTotals()
	for i := range t.Records {
		t.count(&t.Records[i], setDigest(t.Records[i].Items), 1)
	}
	for _, removed := range t.Removed {
		t.RemovedBytes += removed.Size
	}
}

// Sort puts the records in the order of queries: by time, then by arrival.
func (t *Table) Sort() {
	slices.SortFunc(t.Records, func(a, b Record) int { return cmp.Or(cmp.Compare(a.Time, b.Time), cmp.Compare(a.Offset, b.Offset)) })
}

// Times returns the first and last time of a sorted table, or zeros.
func (t *Table) Times() (first, last meta.Time) {
	if len(t.Records) == 0 {
		return 0, 0
	}
	return t.Records[0].Time, t.Records[len(t.Records)-1].Time
}

// Editor changes what is known of a segment.
type Editor interface {
	// Find returns the live records with an identity.
	Find(at meta.Time, identity Identity) ([]Record, error)
	Add(record *Record) error
	Remove(record *Record, why Reason) error
}

// TableEditor is an [Editor] of a table in memory.
type TableEditor struct {
	table      *Table
	byIdentity map[Identity][]int // made on first use
	gone       map[int64]bool
}

// Edit starts to change the table, which is of no use until [TableEditor.Finish].
func (t *Table) Edit() *TableEditor { return &TableEditor{table: t, gone: map[int64]bool{}} }

// Find implements [Editor].
func (e *TableEditor) Find(_ meta.Time, identity Identity) (found []Record, _ error) {
	if e.byIdentity == nil {
		e.byIdentity = make(map[Identity][]int, cap(e.table.Records))
		for i, record := range e.table.Records {
			e.byIdentity[record.Identity] = append(e.byIdentity[record.Identity], i)
		}
	}
	for _, i := range e.byIdentity[identity] {
		if record := e.table.Records[i]; !e.gone[record.Offset] {
			found = append(found, record)
		}
	}
	return found, nil
}

// Add implements [Editor].
func (e *TableEditor) Add(record *Record) error {
	if e.byIdentity != nil {
		others := slices.DeleteFunc(e.byIdentity[record.Identity], func(i int) bool { return e.gone[e.table.Records[i].Offset] })
		e.byIdentity[record.Identity] = append(others, len(e.table.Records))
	}
	e.table.Records = append(e.table.Records, *record)
	return nil
}

// Remove implements [Editor].
func (e *TableEditor) Remove(record *Record, why Reason) error {
	e.gone[record.Offset] = true
	e.table.Removed = append(e.table.Removed, Removed{record.Span, why})
	return nil
}

// Finish leaves the table sorted. Its totals are brought up to date when it is written.
func (e *TableEditor) Finish() {
	e.table.Records = slices.DeleteFunc(e.table.Records, func(r Record) bool { return e.gone[r.Offset] })
	e.table.Sort()
}
