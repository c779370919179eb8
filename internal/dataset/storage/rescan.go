package storage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/dataset/text"
	"github.com/seqfs/seqfs/internal/disk"
)

// rescan rebuilds a segment's table from its data. What is left of the old table
// keeps deleted data deleted, and keeps damaged data from passing for sound.
type rescan struct {
	*turn
	files
	ctx    context.Context
	src    *source
	result *sidecar.Table
	editor *sidecar.TableEditor

	wasLive    map[int64]*sidecar.Record
	wasRemoved map[int64]sidecar.Removed
	// These two go by checksum, for data that have moved.
	unseen  map[uint64]int
	removed map[uint64]sidecar.Reason

	// loose holds the data that cannot stay where they lie, under made-up offsets.
	loose     map[int64]*Incoming
	opened    []disk.File
	hasStrays bool
	setAside  int
}

// looseOffsets is past the end of any segment.
const looseOffsets = 1 << 61

// rescan returns how many data the old table had that are lost, and how many
// stretches of bytes it has copied to lost+found.
func (t *turn) rescan(ctx context.Context, g *diagnosis) (lost, setAside int, err error) {
	src, err := g.open()
	if err != nil {
		return 0, 0, err
	}
	defer src.close()
	r := &rescan{turn: t, files: g.files, ctx: ctx, src: src, result: t.newTable(src.Kind.Numbered()),
		wasLive: map[int64]*sidecar.Record{}, wasRemoved: map[int64]sidecar.Removed{},
		unseen: map[uint64]int{}, removed: map[uint64]sidecar.Reason{}, loose: map[int64]*Incoming{}}
	defer func() {
		for _, file := range r.opened {
			_ = file.Close() // it was only read
		}
	}()
	r.editor = r.result.Edit()
	if g.table != nil {
		r.remember(g.table)
	}
	if src.Kind.Numbered() {
		err = r.scanMembers()
	} else if r.result.Covered, err = src.Length(); err == nil {
		err = r.scanFile(format.Input{ReaderAt: src.Section(0, r.result.Covered), Size: r.result.Covered,
			Name: filepath.Base(g.path()), ModTime: src.ModTime}, wholeSegment)
	}
	if err != nil {
		return 0, 0, err
	}
	r.editor.Finish()
	for _, count := range r.unseen {
		lost += count
	}
	if g.table = r.result; t.dryRun {
		return lost, r.setAside, nil
	}
	if len(r.loose) > 0 || r.hasStrays {
		return lost, r.setAside, r.rewrite()
	}
	return lost, r.setAside, t.replace(g.segment, r.result, nil)
}

func (r *rescan) remember(old *sidecar.Table) {
	r.result.Absorbed = old.Absorbed
	for _, removed := range old.Removed {
		r.wasRemoved[removed.Offset], r.removed[removed.Checksum] = removed, removed.Why
	}
	for i := range old.Records {
		record := &old.Records[i]
		r.wasLive[record.Offset] = record
		r.unseen[record.Checksum]++
		delete(r.removed, record.Checksum)
	}
}

// What scanFile takes in place of a file's number.
const wholeSegment, stray = -1, -2

func (r *rescan) scanMembers() error {
	members, strays, err := r.src.Members()
	if err != nil {
		return err
	}
	for _, member := range members {
		r.result.Covered = member.Number + 1
		if now := time.Now(); member.ModTime.After(now) && r.src.Kind == segdata.Dir && !r.Config.Format.WholeFile && !r.dryRun {
			// Or the new metadata would be older than it again.
			if err := disk.SetModTime(filepath.Join(r.src.Path, member.Name), now.Add(-time.Second)); err != nil {
				return err
			}
		}
		input := format.Input{ReaderAt: r.src.Section(member.Number, member.Size), Size: member.Size, Name: member.OwnName(), ModTime: member.ModTime}
		if err := r.scanFile(input, member.Number); err != nil {
			return err
		}
	}
	for _, name := range strays {
		path := filepath.Join(r.src.Path, name)
		info, err := disk.Stat(path)
		if err != nil {
			return err
		} else if !info.Mode.IsRegular() {
			return fmt.Errorf("%s is no file, and cannot be part of a segment; move it elsewhere", path)
		}
		file, err := disk.Open(path)
		if err != nil {
			return err
		}
		r.opened, r.hasStrays = append(r.opened, file), true
		if err := r.scanFile(format.Input{ReaderAt: file, Size: info.Size, Name: name, ModTime: info.ModTime}, stray); err != nil {
			return err
		}
	}
	return nil
}

func (r *rescan) scanFile(input format.Input, number int64) error {
	start := make([]byte, min(4, input.Size))
	if _, err := input.ReadAt(start, 0); err != nil && len(start) > 0 {
		return err
	}
	kind := r.Config.Format
	wide, accounted := kind.Text && text.IsWide(start), false
	err := kind.Scan(input, r.Config.Scan, func(m *format.Message) error {
		record, err := r.Describe(input, m)
		if err != nil {
			return err
		}
		// A datum stays in place only if an import would have written just these bytes there.
		inPlace := !wide && record.Size == m.Size && (number >= 0 && m.Size == input.Size || number == wholeSegment && !kind.WholeFile)
		if record.Offset = number; number == wholeSegment {
			record.Offset = m.Offset
		}
		accounted = accounted || inPlace
		return errors.Join(r.ctx.Err(), r.found(input, m, record, inPlace))
	})
	if number >= 0 && !accounted {
		r.result.Removed = append(r.result.Removed, sidecar.Removed{Span: sidecar.Span{Offset: number, Size: input.Size}, Why: sidecar.Padding})
	}
	return err
}

func (r *rescan) found(input format.Input, m *format.Message, record sidecar.Record, inPlace bool) error {
	bury := func(why sidecar.Reason) error {
		if inPlace {
			r.result.Removed = append(r.result.Removed, sidecar.Removed{Span: record.Span, Why: why})
		}
		return nil
	}
	old := r.wasLive[record.Offset]
	removed, wasRemoved := r.wasRemoved[record.Offset]
	switch {
	case old != nil && old.Span == record.Span && m.Err == nil:
		if r.Config.Format.WholeFile { // its file's name and time are only a copy of these
			record.Time, record.Items = old.Time, old.Items
			if err := r.identify(&record, 0, func() io.Reader { return m.Reader(input) }); err != nil {
				return err
			}
		}
	case old != nil && old.Span == record.Span: // sound, though the config no longer reads it
		record = *old
	case wasRemoved && removed.Span == record.Span:
		return bury(removed.Why)
	case r.removed[record.Checksum] != "" && !r.Config.Format.WholeFile:
		return bury(r.removed[record.Checksum])
	case m.Err != nil || old != nil && r.unseen[record.Checksum] == 0 && isRemainsOf(old, &record, inPlace):
		return errors.Join(r.keepCopy(m.Reader(input), record), bury(sidecar.Damaged))
	}
	known := r.unseen[record.Checksum] > 0
	if known {
		r.unseen[record.Checksum]--
	}
	if !inPlace {
		record.Offset = looseOffsets + int64(len(r.loose))
		in := &Incoming{Record: record, Data: bytes.Clone(m.Data)}
		if m.Data == nil {
			in.Large = io.NewSectionReader(input, m.Offset, m.Size)
		}
		r.loose[record.Offset] = in
	}
	if !known && len(r.Config.Unique) > 0 {
		twins, _ := r.editor.Find(record.Time, record.Identity) // memory does not fail
		for i := range twins {
			_ = r.editor.Remove(&twins[i], sidecar.Replaced)
		}
	}
	return r.editor.Add(&record)
}

// isRemainsOf tells a datum that was damaged or cut short from another put in its place.
func isRemainsOf(old, found *sidecar.Record, inPlace bool) bool {
	if !inPlace {
		return found.Size <= old.Size && found.Time == old.Time && slices.Equal(found.Items, old.Items)
	}
	differences := 0
	for i, item := range old.Items {
		if i >= len(found.Items) || found.Items[i] != item {
			differences++
		}
	}
	return found.Size == old.Size && (differences == 0 || found.Time == old.Time && differences <= 2)
}

// keepCopy saves bytes that are no datum, since a repack will drop them.
func (r *rescan) keepCopy(contents io.Reader, record sidecar.Record) error {
	if r.setAside++; r.dryRun {
		return nil
	}
	if err := r.makeDir(LostDir); err != nil {
		return err
	}
	name := strings.ReplaceAll(strings.TrimPrefix(r.name(), "."), "/", "_")
	path := r.at(LostDir, fmt.Sprintf("%s.%d.%08x", name, max(0, record.Offset), uint32(record.Checksum)))
	file, err := disk.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, segdata.FileMode)
	if err != nil {
		return err
	}
	disk.KeepOwner(path)
	if _, err = io.Copy(io.NewOffsetWriter(file, 0), contents); err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close(), disk.SyncDir(r.at(LostDir)))
}

func (r *rescan) rewrite() error {
	table := r.newTable(r.result.Dir)
	table.Absorbed = r.result.Absorbed
	batch := make([]*Incoming, len(r.result.Records))
	for i, record := range r.result.Records {
		if batch[i] = r.loose[record.Offset]; batch[i] == nil {
			batch[i] = &Incoming{Record: record, Large: r.src.Section(record.Offset, record.Size)}
		}
		place(&table.Header, &record)
		table.Records = append(table.Records, record)
	}
	return r.replace(r.segment, table, writeData(r.segment, table, func(w *segdata.Writer) error { return r.addAll(w, batch) }))
}
