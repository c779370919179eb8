package storage

import (
	"errors"
	"path/filepath"
	"sync"

	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/disk"
)

// Session is a run of changes. Its methods may be called concurrently for different periods.
type Session struct {
	*Dataset
	dryRun bool

	mutex   sync.Mutex
	pending disk.File
	touched map[shelf]map[Period]bool
	made    map[string]bool
	// imagined holds what a dry run would have added.
	imagined map[Period]*edit
}

// Begin starts to change the dataset, or with dryRun only to decide.
func (d *Dataset) Begin(dryRun bool) (*Session, error) {
	err := d.Writable()
	if !dryRun {
		err = d.claim()
	}
	if err != nil {
		return nil, err
	}
	return d.newSession(dryRun), nil
}

func (d *Dataset) newSession(dryRun bool) *Session {
	return &Session{Dataset: d, dryRun: dryRun, touched: map[shelf]map[Period]bool{}, made: map[string]bool{}, imagined: map[Period]*edit{}}
}

// Settle brings the manifests up to date. A session must end with it.
func (s *Session) Settle() (err error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.pending == nil {
		return nil
	}
	for on, periods := range s.touched {
		err = errors.Join(err, s.updateManifest(on, periods))
	}
	if err == nil {
		err = disk.Remove(s.pending.Path())
	}
	err = errors.Join(err, s.pending.Close())
	s.pending = nil
	clear(s.touched)
	return err
}

// touch must come before any change to a segment that a manifest lists.
func (s *Session) touch(changing segment) (err error) {
	if changing.indexed {
		return nil
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.pending == nil {
		if s.pending, err = s.markPending(); err != nil {
			return err
		}
	}
	if s.touched[changing.shelf] == nil {
		s.touched[changing.shelf] = map[Period]bool{}
	}
	s.touched[changing.shelf][changing.period] = true
	return nil
}

// makeDir syncs the name even of a directory that is there, since its maker may not have yet.
func (s *Session) makeDir(relative string) error {
	if relative == "." {
		return nil
	}
	if err := s.makeDir(filepath.Dir(relative)); err != nil {
		return err
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.made[relative] {
		return nil
	}
	path := s.at(relative)
	if err := disk.Mkdir(path, segdata.DirMode); err == nil {
		disk.KeepOwner(path)
	} else if !exists(path) {
		return err
	}
	err := disk.SyncDir(filepath.Dir(path))
	s.made[relative] = err == nil
	return err
}

// turn is the right to change one period's segments, or on a dry run to see them hold still.
type turn struct {
	*Session
	locks
	period Period
}

// take waits for a period's turn, and finishes or undoes what a crash left of the last.
func (s *Session) take(p Period) (*turn, error) {
	held, err := s.openLocks(!s.dryRun)
	if err != nil {
		return nil, err
	}
	t := &turn{s, held, p}
	if s.dryRun {
		err = t.set(slotOf(string(p))+writerSlot, disk.Shared)
	} else if err = errors.Join(t.set(gateSlot, disk.Shared), t.set(slotOf(string(p))+writerSlot, disk.Exclusive)); err == nil {
		err = t.recoverAll()
	}
	if err != nil {
		t.release()
		return nil, err
	}
	return t, nil
}

// switching keeps readers from opening the period while work replaces its files.
func (t *turn) switching(work func() error) error {
	slot := slotOf(string(t.period)) + switchSlot
	if err := t.set(slot, disk.Exclusive); err != nil {
		return err
	}
	return errors.Join(work(), t.set(slot, disk.Unlocked))
}

// newTable starts the table of a segment that is written afresh.
func (d *Dataset) newTable(dir bool) *sidecar.Table {
	table := &sidecar.Table{Header: sidecar.Header{Generation: newGeneration(), Dir: dir || d.Config.Format.WholeFile}}
	table.Unique, table.Index = d.lists()
	return table
}
