package sidecar

import (
	"encoding/binary"
	"errors"
	"io"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/disk"
)

func (h *Header) encode(to []byte) []byte {
	for _, field := range []uint64{h.Generation, h.Absorbed, h.Digest} {
		to = binary.LittleEndian.AppendUint64(to, field)
	}
	var dir int64
	if h.Dir {
		dir = 1
	}
	return appendText(appendText(appendNumbers(to, dir, h.Covered, h.Count, h.Bytes, h.RemovedBytes), h.Unique), h.Index)
}

func (d *decoder) header() Header {
	return Header{Generation: d.fixed(), Absorbed: d.fixed(), Digest: d.fixed(), Dir: d.upTo(1) == 1, Covered: d.amount(),
		Count: d.amount(), Bytes: d.amount(), RemovedBytes: d.amount(), Unique: d.text(), Index: d.text()}
}

func (s Span) encode(to []byte) []byte {
	return binary.LittleEndian.AppendUint64(appendNumbers(to, s.Offset, s.Size), s.Checksum)
}

func (d *decoder) span() Span { return Span{d.amount(), d.amount(), d.fixed()} }

// EncodeMetadata recounts a sorted table, and returns its ".metadata" and ".summary".
func EncodeMetadata(table *Table) (metadata, summary []byte) {
	table.Recount()
	sets, rows := newSetList(), []SummaryRow(nil)
	body := appendNumbers(nil, int64(len(table.Records)))
	var previous meta.Time
	for i := range table.Records {
		record := &table.Records[i]
		set := sets.number(record.Items)
		body = appendNumbers(record.encode(body), int64(record.Time-previous), int64(record.Revision), set)
		if previous = record.Time; table.Unique != "" {
			body = append(body, record.Identity[:]...)
		}
		if int(set) == len(rows) {
			rows = append(rows, SummaryRow{First: record.Time})
		}
		rows[set].Count++
		rows[set].Bytes += record.Size
		rows[set].Last = record.Time
	}
	body = appendNumbers(body, int64(len(table.Removed)))
	for _, removed := range table.Removed {
		body = appendText(removed.encode(body), string(removed.Why))
	}
	metadata = seal(append(sets.encode(table.encode(envelope(metadataMagic))), body...))

	summary = sets.encode(append(envelope(summaryMagic), metadata[checksumAt:versionAt]...))
	for _, row := range rows {
		summary = appendNumbers(summary, row.Count, row.Bytes, int64(row.First), int64(row.Last-row.First))
	}
	return metadata, seal(summary)
}

// ReadMetadata returns the sorted table in a ".metadata".
func ReadMetadata(path string) (*Table, error) {
	d, err := unseal(path, metadataMagic)
	if err != nil {
		return nil, err
	}
	table := &Table{Header: d.header()}
	sets := d.sets()
	var at meta.Time
	table.Records = list(d, func() Record {
		record := Record{Span: d.span()}
		at += meta.Time(d.signed())
		if record.Time, record.Revision, record.Items = at, uint8(d.upTo(255)), pick(d, sets); table.Unique != "" {
			record.Identity = Identity(d.bytes(len(record.Identity)))
		}
		return record
	})
	table.Removed = list(d, func() Removed { return Removed{d.span(), Reason(d.text())} })
	if err := d.finish(path); err != nil {
		return nil, err
	}
	return table, nil
}

// SummaryRow adds up the data that have one set of items.
type SummaryRow struct {
	Items        meta.Set
	Count, Bytes int64
	First, Last  meta.Time
}

// ReadSummary returns the rows of a ".summary". One that was made from another
// ".metadata" than the one at metadataPath counts as damaged.
func ReadSummary(path, metadataPath string) ([]SummaryRow, error) {
	d, err := unseal(path, summaryMagic)
	if err != nil {
		return nil, err
	}
	start, err := readStart(metadataPath, versionAt)
	if err != nil {
		return nil, err
	}
	if string(d.bytes(versionAt-checksumAt)) != string(start[checksumAt:]) {
		return nil, damaged(path, "it was made from other metadata")
	}
	var rows []SummaryRow
	for _, set := range d.sets() {
		row := SummaryRow{Items: set, Count: d.amount(), Bytes: d.amount(), First: meta.Time(d.signed())}
		row.Last = row.First + meta.Time(d.amount())
		rows = append(rows, row)
	}
	return rows, d.finish(path)
}

// readStart pads a short file with zeros.
func readStart(path string, size int) ([]byte, error) {
	file, err := disk.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	start := make([]byte, size)
	if _, err := file.ReadAt(start, 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	return start, nil
}

// Author says which program wrote a sidecar.
type Author int

// The authors.
const (
	Unknown Author = iota
	Seqfs
	Arkimet
)

// AuthorOf looks at the start of a ".index" or ".metadata".
func AuthorOf(path string) Author {
	const sqliteMagic, journalModeAt, applicationAt, writeAheadLog = "SQLite format 3\x00", 18, 68, 2
	start, err := readStart(path, applicationAt+4)
	if err != nil {
		return Unknown
	}
	isSQLite, application := string(start[:len(sqliteMagic)]) == sqliteMagic, binary.BigEndian.Uint32(start[applicationAt:])
	switch {
	case string(start[:checksumAt]) == metadataMagic, isSQLite && application == applicationID:
		return Seqfs
	case isSQLite && application == 0 && start[journalModeAt] == writeAheadLog, string(start[:4]) == "MD\x00\x00", string(start[:4]) == "MG\x00\x00":
		return Arkimet
	}
	return Unknown
}
