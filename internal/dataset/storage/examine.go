package storage

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/seqfs/seqfs/internal/dataset/config"
	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/dataset/sqlfile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// The states of a segment that is not ok.
const (
	missing    = "missing"
	unaligned  = "unaligned"
	corrupted  = "corrupted"
	deleted    = "deleted"
	dirty      = "dirty"
	archiveAge = "archive_age"
	deleteAge  = "delete_age"
)

// freedWords keeps the names of states out of the reasons for a repack.
var freedWords = map[sidecar.Reason]string{sidecar.Deleted: "of removed data", sidecar.Replaced: "of replaced data", sidecar.Damaged: "of damaged data"}

// diagnosis is what a check finds of one segment, and what a fix and a repack go by.
type diagnosis struct {
	files
	// table is nil if the sidecar cannot be read at all.
	table           *sidecar.Table
	states, details []string
	// What would clear it.
	needsRescan, needsRewrite, needsSummary, needsManifest bool
	// foundByReading is set for damage that only an accurate check finds.
	foundByReading bool
	bytes          int64
}

func (g *diagnosis) note(state, detail string, arguments ...any) {
	if !g.is(state) {
		g.states = append(g.states, state)
	}
	g.details = append(g.details, fmt.Sprintf(detail, arguments...))
}

func (g *diagnosis) is(states ...string) bool {
	return slices.ContainsFunc(g.states, func(state string) bool { return slices.Contains(states, state) })
}

func (g *diagnosis) damaged() bool { return g.is(missing, unaligned, corrupted) }

func (g *diagnosis) misaligned(detail string, arguments ...any) {
	g.note(unaligned, detail, arguments...)
	g.needsRescan = true
}

// absorb turns an error that is damage into a finding.
func (g *diagnosis) absorb(err error) error {
	if !errors.Is(err, fault.ErrDamaged) {
		return err
	}
	cause, _, _ := strings.Cut(err.Error(), "; run: ")
	g.misaligned("%s", strings.TrimPrefix(strings.TrimPrefix(cause, g.path()), ": "))
	return nil
}

// examine needs the period's turn. With progress set it reads all the data, and
// tells that of each byte.
func (f files) examine(progress io.Writer) (*diagnosis, error) {
	g := &diagnosis{files: f, bytes: f.data.Size}
	var err error
	if f.sidecar != "" {
		if g.table, err = f.load(query.Query{}); err != nil && !errors.Is(err, fault.ErrDamaged) {
			return nil, err
		}
	}
	if f.data.Path == "" {
		g.note(missing, "the segment is gone")
		return g, nil
	}
	if _, fits := f.d.SpanOf(f.period); !fits && !f.isArchive() {
		g.note(corrupted, "its name is no period of the step %s", f.d.Config.Step)
	}
	switch {
	case f.sidecar == "":
		g.misaligned("it has no %s", path.Ext(f.sidecarPath()))
	case err != nil:
		err = g.absorb(err)
	case kindMismatch(g.table.Header, f.data) != "":
		g.misaligned("%s", kindMismatch(g.table.Header, f.data))
	default:
		if err = g.examineSidecars(); err == nil {
			err = g.absorb(g.examineData(progress))
		}
	}
	g.examineAge()
	return g, err
}

func (g *diagnosis) examineSpan() {
	if first, last := g.table.Times(); len(g.table.Records) > 0 && !g.isArchive() && (first < g.span().Start || last >= g.span().End) {
		g.note(corrupted, "it holds data from %v to %v, outside the period of its name", first, last)
	}
}

func (g *diagnosis) examineData(progress io.Writer) error {
	g.examineSpan()
	src, err := g.open()
	if err != nil {
		return err
	}
	defer src.close()
	examine := g.examineFile
	if src.Kind.Numbered() {
		examine = g.examineMembers
	}
	end, err := examine(src)
	if err != nil || g.needsRescan || g.is(corrupted) {
		return err
	}
	if !g.d.Foreign {
		var problem string
		if end, problem, err = g.examineEnd(src, g.table.Covered); err != nil {
			return err
		} else if problem != "" {
			g.misaligned("%s", problem)
			return nil
		}
	}
	if progress != nil {
		if err := errors.Join(src.verifyAll(g.table, progress), g.verifyIndex()); err != nil {
			g.foundByReading = true
			return err
		}
	}
	if !g.damaged() {
		g.examineOrder(end)
	}
	return nil
}

func (g *diagnosis) examineFile(src *source) (end int64, err error) {
	if end, err = src.Length(); err != nil {
		return 0, err
	}
	byOffset := make([]sidecar.Span, len(g.table.Records))
	for i, record := range g.table.Records {
		byOffset[i] = record.Span
	}
	slices.SortFunc(byOffset, func(a, b sidecar.Span) int { return cmp.Compare(a.Offset, b.Offset) })
	var reached int64
	for _, record := range byOffset {
		if record.Offset < reached {
			g.misaligned("two data overlap at byte %d", record.Offset)
			break
		}
		if reached = record.Offset + record.Size; reached > end {
			g.misaligned("it ends at byte %d, and a datum is listed up to byte %d", end, reached)
			break
		}
	}
	return end, nil
}

func (g *diagnosis) examineMembers(src *source) (end int64, err error) {
	members, strays, err := src.Members()
	if err != nil {
		return 0, err
	}
	if len(strays) > 0 {
		g.misaligned("it holds %q, which the index does not know", strays[0])
	}
	sizes := make(map[int64]int64, len(members))
	var newest time.Time
	g.bytes = 0
	for _, member := range members {
		sizes[member.Number], end, g.bytes = member.Size, member.Number+1, g.bytes+member.Size
		if member.ModTime.After(newest) {
			newest = member.ModTime
		}
	}
	for _, record := range g.table.Records {
		size, there := sizes[record.Offset]
		if delete(sizes, record.Offset); !there && !g.needsRescan {
			g.misaligned("file number %d is gone", record.Offset)
		} else if there && size != record.Size && (!src.addsNewlines || size != record.Size-1) && !g.is(corrupted) {
			g.note(corrupted, "file number %d has %d bytes, and should have %d", record.Offset, size, record.Size)
		}
	}
	// Copies do not keep a directory's own time, and whole files have the times of their data.
	if src.Kind == segdata.Dir && !g.d.Config.Format.WholeFile && !g.unfinished() && !g.is(corrupted) {
		g.compareModTime(newest)
	}
	for _, removed := range g.table.Removed {
		delete(sizes, removed.Offset)
	}
	if unknown := slices.Sorted(maps.Keys(sizes)); len(unknown) > 0 && unknown[0] < g.table.Covered {
		g.misaligned("it holds file number %d, which the index does not know", unknown[0])
	}
	return end, nil
}

// examineEnd returns where a segment ends, and what is wrong if that is not where its
// sidecar says. Bytes past that are harmless unless they are data.
func (f files) examineEnd(src *source, covered int64) (end int64, problem string, err error) {
	if src.Kind.Numbered() {
		if end, err = src.NextNumber(); end > covered && !f.unfinished() {
			problem = fmt.Sprintf("it holds file number %d, which the index does not know", end-1)
		}
		return max(end, covered), problem, err
	}
	switch end, err = src.Length(); {
	case err != nil || end == covered || end > covered && f.unfinished():
		return end, "", err
	case end < covered:
		return end, fmt.Sprintf("it ends at byte %d, and should reach byte %d", end, covered), nil
	}
	tail := format.Input{ReaderAt: src.Section(covered, end-covered), Size: end - covered}
	err = f.format().Scan(tail, f.d.Config.Scan, func(m *format.Message) error {
		if m.Err == nil && problem == "" {
			problem = fmt.Sprintf("it holds data at byte %d that the index does not know", covered+m.Offset)
		}
		return nil
	})
	return end, problem, err
}

// examineOrder holds a segment to what a repack would make of it.
func (g *diagnosis) examineOrder(end int64) {
	if g.table.Count == 0 {
		g.note(deleted, "all its data have been removed")
		return
	}
	if g.data.Kind == segdata.Tar {
		return
	}
	packed := sidecar.Header{Dir: g.table.Dir}
	var moves, unordered bool
	for i, record := range g.table.Records {
		unordered = unordered || i > 0 && record.Offset < g.table.Records[i-1].Offset
		place(&packed, &record)
		moves = moves || record.Offset != g.table.Records[i].Offset
	}
	if g.needsRewrite = moves || packed.Covered != end; !g.needsRewrite {
		return
	}
	freed := map[sidecar.Reason]int64{}
	for _, removed := range g.table.Removed {
		freed[removed.Why] += removed.Size
	}
	if unused := end - g.table.Bytes - g.table.RemovedBytes; unused > 0 && !g.table.Dir {
		freed["unused"] = unused
	}
	var reasons []string
	for _, why := range slices.Sorted(maps.Keys(freed)) {
		reasons = append(reasons, humanize.IBytes(uint64(max(0, freed[why])))+" "+cmp.Or(freedWords[why], string(why)))
	}
	if len(reasons) > 0 {
		g.note(dirty, "a repack frees %s", strings.Join(reasons, ", "))
	}
	if unordered {
		g.note(dirty, "its data are not in order of time")
	} else if len(reasons) == 0 {
		g.note(dirty, "its files are not numbered without gaps")
	}
}

// verifyAll checks each datum against its checksum, and against its format.
func (s *source) verifyAll(table *sidecar.Table, progress io.Writer) error {
	data := make([]Datum, len(table.Records))
	for i := range data {
		data[i] = Datum{&table.Records[i], s}
	}
	if err := Copy(cmp.Or(progress, io.Discard), data, func(err error) error { return err }); err != nil {
		return err
	}
	kind := s.segment.format()
	if kind == nil || kind.Fields {
		return nil // how these scan depends on settings, which may have changed since
	}
	contents, next := ContentsOf(data...), 0
	err := kind.Scan(format.Input{ReaderAt: contents, Size: contents.size}, s.segment.d.Config.Scan, func(m *format.Message) error {
		at := contents.pieces[min(next, len(data)-1)]
		if m.Err != nil && (m.Data == nil || !s.segment.d.Foreign) { // arkimet can date a message that its header cannot
			return s.Damage(at.Offset, m.Err.Error())
		} else if next++; m.Offset != at.start || m.Size != at.Size {
			return s.Damage(at.Offset, "the datum does not lie where the index says")
		}
		return nil
	})
	if err == nil && next < len(data) {
		return s.Damage(data[next].Offset, "the datum is not "+kind.Name)
	}
	return err
}

func (g *diagnosis) verifyIndex() error {
	if !g.indexed || g.d.Foreign {
		return nil
	}
	index, err := sidecar.OpenIndex(g.sidecar, sqlfile.Read)
	if err != nil {
		return err
	}
	defer index.Close()
	return index.Verify()
}

func (g *diagnosis) compareModTime(modified time.Time) {
	if g.sidecarIsOlder(modified) {
		g.misaligned("the .metadata is older than the data")
	}
}

func (g *diagnosis) examineSidecars() error {
	if g.indexed || g.unfinished() {
		return nil
	}
	if g.data.Kind != segdata.Dir {
		g.compareModTime(g.data.ModTime)
	}
	if g.d.Foreign {
		return nil
	}
	summary, err := disk.Stat(g.path() + summarySuffix)
	if err == nil {
		_, err = sidecar.ReadSummary(g.path()+summarySuffix, g.sidecar)
	}
	switch {
	case isAbsent(err):
		g.note(unaligned, "it has no .summary")
	case errors.Is(err, fault.ErrDamaged):
		g.note(unaligned, "the .summary does not fit the .metadata")
	case err != nil:
		return err
	case summary.ModTime.Before(g.sidecarInfo.ModTime):
		g.note(unaligned, "the .summary is older than the .metadata")
	default:
		return nil
	}
	g.needsSummary = true
	return nil
}

func (g *diagnosis) examineAge() {
	switch end, now := g.span().End, g.d.Now(); {
	case g.isArchive():
	case end <= config.Threshold(g.d.Config.DeleteAge, now):
		g.note(deleteAge, "it is past the delete age of %d days", g.d.Config.DeleteAge)
	case end <= config.Threshold(g.d.Config.ArchiveAge, now):
		g.note(archiveAge, "it is past the archive age of %d days", g.d.Config.ArchiveAge)
	}
}
