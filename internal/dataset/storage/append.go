package storage

import (
	"cmp"
	"errors"
	"io"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/config"
	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
)

// Outcome is what became of an [Incoming].
type Outcome uint8

// The outcomes.
const (
	Imported Outcome = iota
	Replaced
	// Duplicate is left out, and the dataset has the same bytes.
	Duplicate
	// Conflicting is a duplicate whose bytes differ from those that are kept.
	Conflicting
)

// Incoming is a datum to store.
type Incoming struct {
	sidecar.Record
	// Data holds its bytes, unless Large reads them.
	Data    []byte
	Large   *io.SectionReader
	Outcome Outcome
}

// WriteTo writes the datum's bytes.
func (in *Incoming) WriteTo(to io.Writer) (int64, error) {
	if in.Large == nil {
		n, err := to.Write(in.Data)
		return int64(n), err
	}
	digest := xxhash.New()
	n, err := io.CopyBuffer(io.MultiWriter(to, digest), io.NewSectionReader(in.Large, 0, in.Size), make([]byte, min(in.Size+1, bufferSize)))
	if err == nil && digest.Sum64() != in.Checksum {
		err = errors.New("a file changed while it was imported; import it again once it is complete")
	}
	return n, err
}

func (d *Dataset) addTo(writer *segdata.Writer, record *sidecar.Record, fill func(io.Writer) error) error {
	var ownName string
	if d.Config.Format.WholeFile {
		ownName = record.Items.Get(format.FileName)
	}
	return writer.Add(ownName, record.Time.UTC(), fill)
}

func (d *Dataset) addAll(writer *segdata.Writer, batch []*Incoming) error {
	for _, in := range batch {
		if err := d.addTo(writer, &in.Record, func(to io.Writer) error { _, err := in.WriteTo(to); return err }); err != nil {
			return err
		}
	}
	return nil
}

// place gives a record the next place in a segment.
func place(header *sidecar.Header, record *sidecar.Record) {
	if record.Offset = header.Covered; header.Dir {
		header.Covered++
	} else {
		header.Covered += record.Size
	}
}

// Append durably stores data in a period's live segment, all that are no duplicates
// or none, and sets their outcomes.
func (s *Session) Append(p Period, batch []*Incoming) error {
	slices.SortStableFunc(batch, func(a, b *Incoming) int { return cmp.Compare(a.Time, b.Time) })
	t, err := s.take(p)
	if err != nil {
		return err
	}
	defer t.release()
	found, err := s.locateAll(p)
	if err != nil {
		return err
	}
	live := files{segment: segment{s.Dataset, s.live(), p}}
	for _, f := range found {
		if !f.isArchive() {
			live = f
		} else if batch, err = f.withoutArchived(batch); err != nil {
			return err
		}
	}
	if len(batch) == 0 {
		return nil
	}
	e, err := t.editLive(&live)
	if err != nil {
		return err
	}
	defer e.close()
	from := e.header.Covered
	if batch, err = t.admit(e, batch); err != nil || len(batch) == 0 || s.dryRun {
		return live.withRemedy(err)
	}
	if live.absent() {
		e.finish()
		return t.replace(live.segment, e.table, writeData(live.segment, e.table, func(w *segdata.Writer) error { return s.addAll(w, batch) }))
	}
	return t.commit(live, e, func() error {
		writer, err := segdata.Append(live.path(), live.extension(), e.header.Dir, from, e.header.Covered-from)
		if err != nil {
			return err
		}
		return writer.Finish(s.addAll(writer, batch))
	})
}

// withoutArchived drops the duplicates of archived data, which are never replaced.
func (f files) withoutArchived(batch []*Incoming) ([]*Incoming, error) {
	if len(f.d.Config.Unique) == 0 {
		return batch, nil
	}
	if err := f.whole(); err != nil {
		return nil, err
	}
	table, err := f.load(query.Query{})
	if err != nil {
		return nil, f.withRemedy(err)
	}
	if err := f.follow(table); err != nil {
		return nil, err
	}
	archived := table.Edit()
	return slices.DeleteFunc(slices.Clone(batch), func(in *Incoming) bool {
		twins, _ := archived.Find(in.Time, in.Identity) // memory does not fail
		if len(twins) > 0 {
			in.Outcome = duplicateOf(in, twins)
		}
		return len(twins) > 0
	}), nil
}

func duplicateOf(in *Incoming, twins []sidecar.Record) Outcome {
	if slices.ContainsFunc(twins, func(twin sidecar.Record) bool { return twin.Checksum == in.Checksum }) {
		return Duplicate
	}
	return Conflicting
}

// editLive readies a segment to be appended to.
func (t *turn) editLive(live *files) (e *edit, err error) {
	if t.dryRun {
		t.mutex.Lock()
		defer t.mutex.Unlock()
		if e = t.imagined[t.period]; e != nil {
			return e, nil
		}
		defer func() { t.imagined[t.period] = e }()
	}
	if live.absent() {
		return editTable(t.newTable(t.Config.DirSegments)), nil
	}
	if err := live.whole(); err != nil {
		return nil, err
	}
	if live.data.Kind > segdata.Dir && !t.dryRun { // somebody packed it
		if err := t.rewrite(nil, live.segment, *live); err != nil {
			return nil, err
		}
		if *live, err = live.locate(); err != nil {
			return nil, err
		}
	}
	if e, err = t.edit(*live); err != nil {
		return nil, err
	}
	if err := live.skipTail(e); err != nil {
		e.close()
		return nil, err
	}
	return e, nil
}

// skipTail makes sure that an append overwrites nothing and hides nothing.
func (f files) skipTail(e *edit) error {
	if problem := kindMismatch(*e.header, f.data); problem != "" {
		return f.damage(problem)
	}
	src, err := f.open()
	if err != nil {
		return err
	}
	defer src.close()
	end, problem, err := f.examineEnd(src, e.header.Covered)
	if err != nil {
		return err
	} else if problem != "" {
		return f.damage(problem)
	}
	e.header.Covered = end
	return nil
}

// admit settles each datum's outcome, and returns those to store, with their places.
func (t *turn) admit(e *edit, batch []*Incoming) (admitted []*Incoming, err error) {
	admitted = make([]*Incoming, 0, len(batch))
	for _, in := range batch {
		var twins []sidecar.Record
		if len(t.Config.Unique) > 0 {
			if twins, err = e.Find(in.Time, in.Identity); err != nil {
				return nil, err
			}
		}
		if len(twins) > 0 && !t.replaces(in, twins) {
			in.Outcome = duplicateOf(in, twins)
			continue
		}
		for i := range twins {
			if err := e.Remove(&twins[i], sidecar.Replaced); err != nil {
				return nil, err
			}
			in.Outcome = Replaced
		}
		place(e.header, &in.Record)
		if err := e.Add(&in.Record); err != nil {
			return nil, err
		}
		admitted = append(admitted, in)
	}
	return admitted, nil
}

func (d *Dataset) replaces(in *Incoming, twins []sidecar.Record) bool {
	if d.Config.Replace == config.IfNotOlder {
		return d.Config.Format.Revised && !slices.ContainsFunc(twins, func(twin sidecar.Record) bool { return twin.Revision > in.Revision })
	}
	return d.Config.Replace == config.Always
}
