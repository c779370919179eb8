package fslog

import (
	"bytes"
	"errors"
	"io"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/superblock"
)

const (
	maxHead    = frame.MaxPrefix + fsrecord.MaxKey
	scanWindow = 256 << 10
)

// Scanner reads a stretch of the file from front to back. It reads with system
// calls, since past the synced length another process may cut the file.
type Scanner struct {
	// Record, its Offset and its End are those of the last call to Next.
	Record      fsrecord.Record
	Offset, End int64
	Value       Value

	log    *Log
	limit  int64
	window buffer
}

// Scan returns a scanner of the entries between two offsets.
func (l *Log) Scan(from, limit int64) *Scanner {
	return &Scanner{log: l, End: from, limit: min(limit, l.Size())}
}

// peek returns the bytes from offset on: at least length of them, unless the
// stretch ends first. If it has to read, it reads more besides.
func (s *Scanner) peek(offset, length, more int64) ([]byte, error) {
	length = min(length, s.limit-offset)
	at := offset - s.window.offset
	if at >= 0 && at+length <= int64(len(s.window.bytes)) {
		return s.window.bytes[at:], nil
	}
	length = min(length+more, s.limit-offset)
	if int64(cap(s.window.bytes)) < length {
		s.window.bytes = make([]byte, length)
	}
	if more > 0 {
		s.log.noteRead(offset)
	}
	n, err := s.log.file.ReadAt(s.window.bytes[:length], offset)
	s.window = buffer{offset, s.window.bytes[:n]}
	if errors.Is(err, io.EOF) {
		s.limit, err = offset+int64(n), nil
	}
	return s.window.bytes, err
}

// Next reads the next record, and returns [io.EOF] at the end of the stretch. On
// damage, Offset is where the record should have started. With values set it
// brings the value in too, for [Scanner.Stored].
func (s *Scanner) Next(values bool) error {
	if s.Offset = s.End; s.Offset >= s.limit {
		return io.EOF
	}
	more := int64(scanWindow)
	if !values && s.Value.Length > scanWindow/4 {
		more = 0 // after one large value comes another, most likely
	}
	raw, err := s.peek(s.Offset, maxHead, more)
	if err != nil {
		return err
	}
	head, err := s.log.ID.ParseHead(raw, s.Offset)
	size := head.EntrySize()
	if err == nil && values && size > int64(len(raw)) && head.ValueLen <= fsrecord.MaxValue {
		if raw, err = s.peek(s.Offset, size, maxHead); err != nil {
			return err
		}
		head, err = s.log.ID.ParseHead(raw, s.Offset)
	}
	if err == nil {
		err = decode(head, &s.Record)
	}
	if err == nil && size > s.limit-s.Offset {
		err = frame.ErrShort
	}
	if err != nil {
		return s.log.Damage(s.Offset, err.Error())
	}
	s.End, s.Value = s.Offset+size, Value{s.Offset + int64(head.Size), head.ValueLen}
	return nil
}

// Stored verifies and returns the value as it is stored. It is valid until the next call.
func (s *Scanner) Stored() ([]byte, error) {
	raw := s.window.bytes[s.Value.Offset-s.window.offset:]
	value := raw[:s.Value.Length]
	return value, s.log.verify(value, s.Value.Offset, raw[s.Value.Length:])
}

// Skip moves past damage to the next sound record, or to the end, and returns that offset.
func (s *Scanner) Skip() (int64, error) {
	s.End = s.Offset + 1
	err := s.search(func(_ frame.Head, owner frame.FileID) bool { return owner == s.log.ID })
	return s.End, err
}

// search moves End to the first plausible record that match accepts, or to the limit.
func (s *Scanner) search(match func(frame.Head, frame.FileID) bool) error {
	for ; s.End < s.limit; s.End++ {
		raw, err := s.peek(s.End, maxHead, scanWindow)
		if err != nil {
			return err
		}
		if skip := bytes.IndexByte(raw, frame.Live); skip != 0 {
			if skip < 0 {
				skip = len(raw)
			}
			s.End += int64(skip) - 1
			continue
		}
		head, owner, err := frame.ParseAnyHead(raw[:min(len(raw), maxHead)], s.End)
		if err == nil && decode(head, &s.Record) == nil && match(head, owner) {
			return nil
		}
	}
	s.End = s.limit
	return nil
}

// RecoverID finds the id of a data file whose superblock is lost. Two entries
// that agree on it prove it: those of a store kept inside this one lie at other
// offsets than they were made for, and agree on nothing.
func RecoverID(file disk.File) (frame.FileID, error) {
	log, err := Adopt(file, frame.NewHeader(Role), Config{NoCache: true})
	if err != nil {
		return 0, err
	}
	const maxCandidates = 1 << 16
	seen := map[frame.FileID]bool{}
	var found frame.FileID
	scanner := log.Scan(superblock.Size, log.Size())
	err = scanner.search(func(head frame.Head, owner frame.FileID) bool {
		// A store that holds only its root has no second entry to ask.
		agreed := seen[owner] || scanner.End == superblock.Size && scanner.End+head.EntrySize() == scanner.limit
		if len(seen) == maxCandidates {
			clear(seen)
		}
		seen[owner], found = true, owner
		return agreed
	})
	if err == nil && scanner.End >= scanner.limit {
		err = &fault.Damage{Path: file.Path(), Cause: "neither a superblock nor any record is left", Remedy: "restore it from a backup"}
	}
	return found, err
}
