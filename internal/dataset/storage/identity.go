package storage

import (
	"crypto/sha256"
	"encoding/binary"
	"io"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/config"
	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
)

// lists returns what a header must say for its identities and columns to follow the config.
func (d *Dataset) lists() (unique, index string) {
	if unique = strings.Join(d.Config.Unique, ","); d.ignoresRevisions() {
		unique += ",@usn"
	}
	return unique, strings.Join(d.Config.Index, ",")
}

func (d *Dataset) follows(header sidecar.Header) bool {
	unique, index := d.lists()
	return header.Unique == unique && header.Index == index
}

// ignoresRevisions is set if two data that differ only in their update sequence number are duplicates.
func (d *Dataset) ignoresRevisions() bool {
	return d.Config.Replace == config.IfNotOlder && slices.Contains(d.Config.Unique, meta.Content)
}

// Describe makes the record of a sound message, but for its offset.
func (d *Dataset) Describe(input format.Input, m *format.Message) (sidecar.Record, error) {
	record := sidecar.Record{Time: meta.TimeOf(m.Time), Items: m.Items}
	if m.Data != nil {
		record.Size, record.Checksum = int64(len(m.Data)), xxhash.Sum64(m.Data)
	} else {
		digest := xxhash.New()
		if _, err := io.CopyN(digest, m.Reader(input), m.Size); err != nil {
			return record, err
		}
		record.Size, record.Checksum = m.Size, digest.Sum64()
	}
	if m.RevisionAt > 0 && m.RevisionAt < len(m.Data) {
		record.Revision = m.Data[m.RevisionAt]
	}
	return record, d.identify(&record, m.RevisionAt, func() io.Reader { return m.Reader(input) })
}

func (d *Dataset) identify(record *sidecar.Record, revisionAt int, open func() io.Reader) error {
	if record.Identity = (sidecar.Identity{}); len(d.Config.Unique) == 0 {
		return nil
	}
	text := binary.BigEndian.AppendUint64(make([]byte, 0, 512), uint64(record.Time))
	for n, name := range d.Config.Unique {
		if name == meta.Content {
			digest, contents := sha256.New(), open()
			if revisionAt > 0 && d.ignoresRevisions() {
				if _, err := io.CopyN(digest, contents, int64(revisionAt)); err != nil {
					return err
				}
				if _, err := io.CopyN(io.Discard, contents, 1); err != nil {
					return err
				}
			}
			if _, err := io.Copy(digest, contents); err != nil {
				return err
			}
			text = append(append(text, byte(n)), digest.Sum(nil)...)
			continue
		}
		for _, item := range record.Items {
			if item.Type == name || d.Config.Format.Fields && strings.EqualFold(item.Type, name) {
				text = append(binary.AppendUvarint(append(text, byte(n)), uint64(len(item.Value))), item.Value...)
			}
		}
	}
	digest := sha256.Sum256(text)
	record.Identity = sidecar.Identity(digest[:])
	return nil
}

// follow brings a table's identities in line with a config that has changed.
func (f files) follow(table *sidecar.Table) error {
	unique, index := f.d.lists()
	if table.Index = index; table.Unique == unique {
		return nil
	}
	src, err := f.open()
	if err != nil {
		return err
	}
	defer src.close()
	for i := range table.Records {
		record, revisionAt := &table.Records[i], 0
		if f.d.ignoresRevisions() {
			err := f.format().Scan(src.input(record), f.d.Config.Scan, func(m *format.Message) error { revisionAt = m.RevisionAt; return nil })
			if err != nil {
				return err
			}
		}
		if err := f.d.identify(record, revisionAt, func() io.Reader { return src.Section(record.Offset, record.Size) }); err != nil {
			return err
		}
	}
	table.Unique = unique
	return nil
}

// input is a datum as a file to scan.
func (s *source) input(record *sidecar.Record) format.Input {
	return format.Input{ReaderAt: ContentsOf(Datum{record, s}), Size: record.Size, Name: record.Items.Get(format.FileName), ModTime: record.Time.UTC()}
}
