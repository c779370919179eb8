package storage

import (
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"strconv"

	"github.com/seqfs/seqfs/internal/dataset/arkimet"
	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/dataset/sqlfile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// What follows a segment's name, or a sidecar's, in the names of its other files.
const (
	indexSuffix     = ".index"
	metadataSuffix  = ".metadata"
	summarySuffix   = ".summary"
	journalSuffix   = "-journal"
	temporarySuffix = ".tmp"
	// nextSuffix marks the files that replace a segment's. The sidecar's name commits them.
	nextSuffix = ".repack"
	// removedSuffix on the sidecar commits the removal of a segment.
	removedSuffix = ".removed"
	// changingSuffix marks a segment whose bytes past what the sidecar covers are unfinished work.
	changingSuffix = ".changing"
)

var segmentSuffixes = append([]string{"", indexSuffix, metadataSuffix, summarySuffix, nextSuffix, changingSuffix,
	indexSuffix + nextSuffix, metadataSuffix + nextSuffix, indexSuffix + removedSuffix, metadataSuffix + removedSuffix}, segdata.Suffixes...)

// segment is a period's place on one shelf.
type segment struct {
	d *Dataset
	shelf
	period Period
}

func (s segment) name() string      { return path.Join(s.dir, string(s.period)) }
func (s segment) path() string      { return s.d.at(s.name()) }
func (s segment) extension() string { return path.Ext(string(s.period)) }
func (s segment) syncDir() error    { return disk.SyncDir(filepath.Dir(s.path())) }

func (s segment) sidecarPath() string {
	if s.indexed {
		return s.path() + indexSuffix
	}
	return s.path() + metadataSuffix
}

func (s segment) span() meta.Interval {
	span, _ := s.d.SpanOf(s.period)
	return span
}

// format is nil for one that only arkimet knows.
func (s segment) format() *format.Format {
	if s.extension() == "" {
		return nil
	}
	return format.Named(s.extension()[1:])
}

// damage says what is wrong with the segment, and how to mend it.
func (s segment) damage(cause string) error {
	return s.withRemedy(fmt.Errorf("%s: %w: %s", s.path(), fault.ErrDamaged, cause))
}

func (s segment) withRemedy(err error) error {
	if errors.Is(err, fault.ErrDamaged) {
		return fmt.Errorf("%w; run: %s", err, s.d.command("fix"))
	}
	return err
}

// files is what stands for a segment now, with an interrupted change seen as finished.
type files struct {
	segment
	data        segdata.Place // with no Path if there is none
	sidecar     string        // "" if there is none
	sidecarInfo disk.Info
}

func (f files) absent() bool { return f.data.Path == "" && f.sidecar == "" }

func (s segment) locate() (files, error) {
	f := files{segment: s}
	for _, suffix := range []string{nextSuffix, "", removedSuffix} {
		if s.d.Foreign && suffix != "" {
			continue
		}
		info, there, err := statIfThere(s.sidecarPath() + suffix)
		if err != nil || there && suffix == removedSuffix {
			return f, err
		} else if !there {
			continue
		}
		f.sidecar, f.sidecarInfo = s.sidecarPath()+suffix, info
		if suffix == nextSuffix {
			if f.data, err = segdata.Find(s.path() + nextSuffix); err != nil || f.data.Path != "" {
				return f, err
			}
		}
		break
	}
	var err error
	f.data, err = segdata.Find(s.path())
	return f, err
}

// locateAll returns the segments that a period has. It leaves out a live one that
// has been archived and only awaits its removal.
func (d *Dataset) locateAll(p Period) (found []files, err error) {
	segments, err := d.segmentsOf(p)
	if err != nil {
		return nil, err
	}
	for _, s := range segments {
		f, err := s.locate()
		if err != nil {
			return nil, err
		}
		if (!f.absent() || d.listsByManifest(s.shelf)) && (len(found) == 0 || !f.absorbedBy(found[len(found)-1])) {
			found = append(found, f)
		}
	}
	return found, nil
}

func (f files) absorbedBy(archived files) bool {
	if f.d.Foreign || f.isArchive() || archived.dir != lastArchive || f.sidecar == "" || archived.sidecar == "" {
		return false
	}
	live, liveErr := f.header()
	kept, keptErr := archived.header()
	return liveErr == nil && keptErr == nil && kept.Absorbed == live.Generation
}

// whole fails unless the segment has both its data and its sidecar.
func (f files) whole() error {
	switch {
	case f.data.Path == "":
		return f.damage("the segment is missing")
	case f.sidecar == "":
		return f.damage("the segment has no " + path.Ext(f.sidecarPath()) + " file")
	}
	return nil
}

func (f files) header() (sidecar.Header, error) {
	if f.indexed && !f.d.Foreign {
		index, err := sidecar.OpenIndex(f.sidecar, sqlfile.Read)
		if err != nil {
			return sidecar.Header{}, err
		}
		return index.Header, index.Close()
	}
	table, err := f.load(query.Query{})
	if err != nil {
		return sidecar.Header{}, err
	}
	return table.Header, nil
}

// load returns a sorted table with at least the records that the query selects.
func (f files) load(q query.Query) (*sidecar.Table, error) {
	switch {
	case f.d.Foreign:
		return f.loadForeign()
	case !f.indexed:
		return sidecar.ReadMetadata(f.sidecar)
	}
	index, err := sidecar.OpenIndex(f.sidecar, sqlfile.Read)
	if err != nil {
		return nil, err
	}
	defer index.Close()
	return index.Load(q, f.span())
}

func (f files) loadForeign() (*sidecar.Table, error) {
	read := arkimet.ReadMetadata
	if f.indexed {
		read = arkimet.ReadIndex
	}
	table, err := read(f.sidecar)
	if err != nil {
		return nil, err
	}
	if f.omitsNewlines() {
		for i := range table.Records {
			table.Records[i].Size++
		}
		table.Recount()
	}
	table.Dir = f.data.Kind.Numbered()
	return table, nil
}

// omitsNewlines is set where arkimet leaves the end of a line out of a datum's size.
func (f files) omitsNewlines() bool { return f.d.Foreign && f.format() != nil && f.format().Text }

// summary returns the rows of a simple segment's ".summary", if it can be trusted.
func (f files) summary() ([]sidecar.SummaryRow, bool) {
	if f.indexed || f.d.Foreign || f.sidecar == "" {
		return nil, false
	}
	rows, err := sidecar.ReadSummary(f.path()+summarySuffix, f.sidecar)
	return rows, err == nil
}

// unfinished reports whether a writer is at work on the segment, or was interrupted.
func (f files) unfinished() bool {
	return !f.d.Foreign && (exists(f.path()+changingSuffix) || f.sidecar == f.sidecarPath()+nextSuffix)
}

// open needs a lock that keeps the segment from being replaced meanwhile.
func (f files) open() (*source, error) {
	reader, err := segdata.Open(f.data, f.extension())
	if err != nil {
		return nil, err
	}
	src := &source{Reader: reader, segment: f.segment,
		addsNewlines: f.omitsNewlines() && f.data.Kind != segdata.Concat && f.data.Kind != segdata.Gzip}
	if f.data.Kind == segdata.Dir && !f.d.Foreign {
		name := retiredName(f.data.Info)
		reader.Retired = f.d.at(retiredDir, name)
		if src.pin, err = f.d.share(slotOf(name) + pinSlot); err != nil {
			return nil, errors.Join(err, reader.Close())
		}
	}
	return src, nil
}

func retiredName(dir disk.Info) string { return strconv.FormatUint(dir.Identity.Inode, 10) }

func kindMismatch(header sidecar.Header, data segdata.Place) string {
	switch {
	case header.Dir == data.Kind.Numbered():
		return ""
	case header.Dir:
		return "the segment must be a directory"
	}
	return "the segment must be a file"
}
