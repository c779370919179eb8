package storage

import (
	"errors"
	"os"

	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/dataset/sqlfile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// edit is a change to a segment's sidecar: in place in an index, or to a table in memory.
type edit struct {
	sidecar.Editor
	header *sidecar.Header
	index  *sidecar.Index
	table  *sidecar.Table
	finish func()
}

func editTable(table *sidecar.Table) *edit {
	editor := table.Edit()
	return &edit{Editor: editor, header: &table.Header, table: table, finish: editor.Finish}
}

func (t *turn) edit(f files) (*edit, error) {
	if err := f.whole(); err != nil {
		return nil, err
	}
	if f.indexed && !t.dryRun {
		if e, err := t.editInPlace(f); e != nil || err != nil {
			return e, f.withRemedy(err)
		}
	}
	table, err := f.load(query.Query{})
	if err != nil {
		return nil, f.withRemedy(err)
	}
	if err := f.follow(table); err != nil {
		return nil, err
	}
	return editTable(table), nil
}

// editInPlace returns nil if the index must be written anew.
func (t *turn) editInPlace(f files) (*edit, error) {
	if pushing, err := t.file.Locked(pushSlot); pushing || err != nil {
		return nil, err
	}
	index, err := sidecar.OpenIndex(f.sidecar, sqlfile.Update)
	if err != nil {
		return nil, err
	}
	if !t.follows(index.Header) {
		return nil, index.Close()
	}
	if err := index.Begin(); err != nil {
		return nil, errors.Join(err, index.Close())
	}
	return &edit{Editor: index, header: &index.Header, index: index}, nil
}

// close drops what is not committed. It may be called twice.
func (e *edit) close() {
	if e.index != nil {
		_ = e.index.Close() // a commit is durable before this
		e.index = nil
	}
}

// commit makes an edit durable, after the data that add appends, if it is set.
func (t *turn) commit(f files, e *edit, add func() error) error {
	if err := t.touch(f.segment); err != nil {
		return err
	}
	mark := f.path() + changingSuffix
	if add != nil {
		file, err := disk.OpenFile(mark, os.O_WRONLY|os.O_CREATE, segdata.FileMode)
		if err != nil {
			return err
		}
		if err = errors.Join(file.Close(), f.syncDir()); err == nil {
			err = add()
		}
		if err != nil {
			e.close()
			_ = t.undoChanging(f.segment) // to free the room; or the next turn does
			return err
		}
	}
	if e.index == nil {
		e.finish()
		return t.replace(f.segment, e.table, nil)
	}
	if err := e.index.Commit(); err != nil {
		return f.withRemedy(err)
	}
	e.close()
	return removeIfThere(mark)
}

// undoChanging cuts off what an interrupted import appended.
func (t *turn) undoChanging(s segment) error {
	f, err := s.locate()
	if err != nil || f.whole() != nil {
		return err
	}
	header, err := f.header()
	if errors.Is(err, fault.ErrDamaged) || err == nil && kindMismatch(header, f.data) != "" {
		return nil // a fix goes by the data
	} else if err != nil {
		return err
	}
	src, err := f.open()
	if err != nil {
		return err
	}
	defer src.close()
	if err := src.Cut(header.Covered); err != nil {
		return err
	}
	if !f.indexed && f.data.Kind == segdata.Concat { // or the metadata would be older than the data
		if err := errors.Join(disk.SetModTime(f.data.Path, f.sidecarInfo.ModTime), syncFile(f.data.Path)); err != nil {
			return err
		}
	}
	return disk.Remove(s.path() + changingSuffix)
}

func syncFile(path string) error {
	file, err := disk.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// Delete removes the data of a period that both the query and pick select. pick sees
// each before it is removed. The bytes stay until a repack.
func (s *Session) Delete(p Period, q query.Query, pick func(Datum) bool) error {
	t, err := s.take(p)
	if err != nil {
		return err
	}
	defer t.release()
	found, err := s.locateAll(p)
	for _, f := range found {
		if err == nil {
			err = t.deleteFrom(f, q, pick)
		}
	}
	return err
}

func (t *turn) deleteFrom(f files, q query.Query, pick func(Datum) bool) error {
	if err := f.whole(); err != nil {
		return err
	}
	var view View
	defer view.Close()
	if err := view.fill([]files{f}, q); err != nil {
		return err
	}
	var doomed []Datum
	for _, datum := range view.Data {
		if pick(datum) {
			doomed = append(doomed, datum)
		}
	}
	if len(doomed) == 0 || t.dryRun {
		return nil
	}
	e, err := t.edit(f)
	if err != nil {
		return err
	}
	defer e.close()
	for _, datum := range doomed {
		if err := e.Remove(datum.Record, sidecar.Deleted); err != nil {
			return f.withRemedy(err)
		}
	}
	return t.commit(f, e, nil)
}
