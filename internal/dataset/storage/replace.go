package storage

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"

	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

func newGeneration() uint64 { return rand.Uint64() | 1 }

// writeData is a maker for [turn.replace] that has fill write all the data.
func writeData(s segment, table *sidecar.Table, fill func(*segdata.Writer) error) func(path string) error {
	return func(path string) error {
		writer, err := segdata.Append(path, s.extension(), table.Dir, 0, bufferSize)
		if err != nil {
			return err
		}
		return writer.Finish(fill(writer))
	}
}

// replace gives a segment a new sidecar, and with a maker new data too, both or neither.
func (t *turn) replace(s segment, table *sidecar.Table, maker func(path string) error) error {
	if err := errors.Join(t.touch(s), t.makeDir(filepath.Dir(s.name()))); err != nil {
		return err
	}
	draft := s.sidecarPath() + temporarySuffix
	if err := s.prepare(draft, table, maker); err != nil {
		_ = removeIfThere(draft, s.path()+nextSuffix) // or the next turn does
		return err
	}
	return t.switching(func() error {
		if err := disk.Rename(draft, s.sidecarPath()+nextSuffix); err != nil {
			return err
		}
		return t.finishReplacing(s)
	})
}

func (s segment) prepare(draft string, table *sidecar.Table, maker func(path string) error) error {
	if exists(s.sidecarPath()) {
		// The name that committed the last replacement must be gone for good.
		if err := s.syncDir(); err != nil {
			return err
		}
	}
	if maker != nil {
		if err := maker(s.path() + nextSuffix); err != nil {
			return err
		}
	}
	if err := removeIfThere(draft); err != nil {
		return err
	}
	file, err := disk.OpenFile(draft, os.O_WRONLY|os.O_CREATE, segdata.FileMode)
	if err != nil {
		return err
	}
	defer file.Close()
	if disk.KeepOwner(draft); s.indexed {
		err = sidecar.BuildIndex(draft, table)
	} else {
		metadata, _ := sidecar.EncodeMetadata(table)
		_, err = file.WriteAt(metadata, 0)
	}
	if err != nil {
		return err
	}
	if err := file.Sync(); err != nil || maker == nil {
		return err
	}
	return s.syncDir()
}

// finishReplacing can be repeated from any point.
func (t *turn) finishReplacing(s segment) error {
	next := s.sidecarPath() + nextSuffix
	if err := s.syncDir(); err != nil {
		return err
	}
	data, there, err := statIfThere(s.path() + nextSuffix)
	if err != nil {
		return err
	}
	if there {
		if err := t.clearData(s, !data.Mode.IsDir()); err != nil {
			return err
		}
		if err := disk.Rename(s.path()+nextSuffix, s.path()); err != nil {
			return err
		}
	}
	if err := removeIfThere(s.sidecarPath()+journalSuffix, s.path()+changingSuffix); err != nil {
		return err
	}
	if s.indexed {
		err = s.syncDir()
	} else if err = keepUpWith(next, s.path()); err == nil {
		err = s.writeSummary(next)
	}
	if err != nil {
		return err
	}
	return disk.Rename(next, s.sidecarPath())
}

// writeSummary derives the summary from metadata, and syncs the directory.
func (s segment) writeSummary(metadataPath string) error {
	table, err := sidecar.ReadMetadata(metadataPath)
	if errors.Is(err, fault.ErrDamaged) {
		return s.syncDir() // a check reports it
	} else if err != nil {
		return err
	}
	_, summary := sidecar.EncodeMetadata(table)
	path := s.path() + summarySuffix
	if err := replaceFile(path, summary); err != nil {
		return err
	}
	return keepUpWith(path, metadataPath)
}

// keepUpWith makes a file no older than another, which a wrong clock may have put in the future.
func keepUpWith(path, other string) error {
	info, err := disk.Stat(path)
	if err != nil {
		return err
	}
	ahead, there, err := statIfThere(other)
	if !there || !ahead.ModTime.After(info.ModTime) {
		return err
	}
	return disk.SetModTime(path, ahead.ModTime)
}

// clearData removes a segment's data in all their forms, but for a file that is about
// to be renamed over. A directory is only moved aside, for the sake of its readers.
func (t *turn) clearData(s segment, keepFile bool) error {
	packed := []string{s.path() + segdata.Suffixes[0] + segdata.GzipIndexSuffix}
	for _, suffix := range segdata.Suffixes {
		packed = append(packed, s.path()+suffix)
	}
	if err := removeIfThere(packed...); err != nil {
		return err
	}
	info, there, err := statIfThere(s.path())
	switch {
	case !there || keepFile && !info.Mode.IsDir():
		return err
	case !info.Mode.IsDir():
		return disk.Remove(s.path())
	}
	retired := t.at(retiredDir, retiredName(info))
	if err := errors.Join(t.makeDir(retiredDir), removeIfThere(retired)); err != nil {
		return err
	}
	if err := disk.Rename(s.path(), retired); errors.Is(err, syscall.EXDEV) {
		return disk.RemoveAll(s.path()) // an archive on another disk
	} else if err != nil {
		return err
	}
	return disk.SyncDir(t.at(retiredDir))
}

// remove deletes a segment with its sidecars, all or nothing.
func (t *turn) remove(s segment) error {
	if err := t.touch(s); err != nil {
		return err
	}
	return t.switching(func() error {
		if err := disk.Rename(s.sidecarPath(), s.sidecarPath()+removedSuffix); err != nil && !isAbsent(err) {
			return err
		}
		return t.finishRemoving(s)
	})
}

func (t *turn) finishRemoving(s segment) error {
	if err := s.syncDir(); isAbsent(err) {
		return nil
	} else if err != nil {
		return err
	}
	if err := t.clearData(s, false); err != nil {
		return err
	}
	summary := s.path() + summarySuffix
	if err := removeIfThere(summary, summary+temporarySuffix, s.sidecarPath()+journalSuffix, s.path()+changingSuffix); err != nil {
		return err
	}
	if err := s.syncDir(); err != nil {
		return err
	}
	return removeIfThere(s.sidecarPath() + removedSuffix)
}

func (t *turn) recoverAll() error {
	segments, err := t.segmentsOf(t.period)
	if err != nil {
		return err
	}
	var before files
	for _, s := range segments {
		if err := t.recover(s); err != nil {
			return err
		}
		if len(segments) == 1 {
			break
		}
		f, err := s.locate()
		if err != nil {
			return err
		}
		if f.absorbedBy(before) {
			return errors.Join(t.touch(before.segment), t.remove(s))
		}
		before = f
	}
	return nil
}

func (t *turn) recover(s segment) error {
	for _, step := range []struct {
		sign   string
		finish func(segment) error
	}{
		{s.sidecarPath() + nextSuffix, t.finishReplacing},
		{s.sidecarPath() + removedSuffix, t.finishRemoving},
		{s.path() + changingSuffix, t.undoChanging},
	} {
		_, there, err := statIfThere(step.sign)
		if there {
			if err = t.touch(s); err == nil {
				err = t.switching(func() error { return step.finish(s) })
			}
		}
		if err != nil {
			return err
		}
	}
	return removeIfThere(s.sidecarPath()+temporarySuffix, s.path()+nextSuffix)
}

// sweepRetired removes the directories that nobody reads any more.
func (s *Session) sweepRetired() error {
	entries, err := disk.ReadDir(s.at(retiredDir))
	if isAbsent(err) || s.dryRun {
		return nil
	} else if err != nil {
		return err
	}
	held, err := s.openLocks(true)
	if err != nil {
		return err
	}
	defer held.release()
	for _, entry := range entries {
		err := held.file.Lock(slotOf(entry.Name)+pinSlot, disk.Exclusive, false)
		if err == nil {
			err = errors.Join(disk.RemoveAll(s.at(retiredDir, entry.Name)), held.set(slotOf(entry.Name)+pinSlot, disk.Unlocked))
		}
		if err != nil && !errors.Is(err, disk.ErrLocked) {
			return err
		}
	}
	return nil
}
