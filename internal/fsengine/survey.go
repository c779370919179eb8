package fsengine

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/maint"
)

// survey is a store read without trusting any part of it. Check reports on one, and repair works from one.
type survey struct {
	dir string
	// wrecked says why the superblock could not be read.
	wrecked error
	// scratch has an index made from the log alone.
	scratch *volume
	inLog   salvage
	// stored has the index on disk. It is nil, and indexFault says why, if that is of no use.
	stored     *volume
	inTail     salvage
	indexFault error
	// misshapen are the faults in the tree of a log that is sound.
	misshapen []maint.Finding
}

func takeSurvey(ctx context.Context, dir string, options Options, job maint.Options) (_ *survey, err error) {
	s := &survey{dir: dir}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	defer disk.CatchFault(debug.SetPanicOnFault(true), dir, &err)
	if err := s.openVolumes(options); err != nil {
		return nil, err
	}
	how := replaying{spill: true, salvage: &s.inTail, values: job.Accurate}
	if s.stored != nil {
		if err = s.stored.index.Verify(); err == nil {
			err = s.stored.replay(ctx, how)
		}
		if errors.Is(err, fsindex.ErrDamaged) {
			s.dropStored(err)
		} else if err != nil {
			return nil, err
		}
	}
	how.salvage, how.progress = &s.inLog, job.Progress
	if err := errors.Join(s.scratch.replay(ctx, how), s.scratch.index.Settle(s.scratch.guard)); err != nil {
		return nil, err
	}
	if len(s.inLog.gaps) > 0 {
		return s, nil
	}
	same := make(chan error, 1)
	go func() { same <- s.compareIndexes() }()
	s.misshapen, err = s.scratch.checkShape(ctx)
	if sameErr := <-same; isDamage(sameErr) {
		s.dropStored(sameErr)
	} else {
		err = errors.Join(err, sameErr)
	}
	return s, err
}

// openVolumes gives both volumes one log, so that they see the same bytes beside a writer.
func (s *survey) openVolumes(options Options) error {
	stored, err := openStored(s.dir, options, opening{})
	if isDamage(err) {
		log, wrecked, err := openWreck(s.dir, options)
		if err != nil {
			return err
		}
		stored, s.wrecked = newVolume(s.dir, log, options), wrecked
		manifest, err := fsindex.ReadManifest(s.dir)
		if err == nil {
			err = stored.openIndex(s.dir, manifest, opening{})
		}
		stored.rebuilt = err
	} else if err != nil {
		return err
	}
	s.stored, s.scratch = stored, newVolume(s.dir, stored.log, options)
	if stored.rebuilt != nil {
		s.dropStored(stored.rebuilt)
	} else if manifest, err := fsindex.ReadManifest(s.dir); err == nil && manifest.Header.Degraded() {
		s.indexFault = fmt.Errorf("%s: one copy of the superblock fails its checksum", filepath.Join(s.dir, fsindex.ManifestName))
	}
	return s.scratch.openIndex(s.dir, nil, opening{})
}

func (s *survey) dropStored(cause error) {
	if s.stored.index != nil {
		s.stored.index.Close()
	}
	s.stored, s.indexFault = nil, cause
}

func (s *survey) close() {
	if s.stored != nil {
		s.stored.index.Close()
	}
	if s.scratch != nil {
		s.scratch.close()
	}
}

// best is the volume that knows most, with the damage that it does not know the extent of.
// The stored index remembers what damaged records said; the log alone does not.
func (s *survey) best() (*volume, *salvage) {
	if s.stored != nil {
		return s.stored, &s.inTail
	}
	return s.scratch, &s.inLog
}

func (s *survey) compareIndexes() (err error) {
	if s.stored == nil {
		return nil
	}
	defer disk.CatchFault(debug.SetPanicOnFault(true), s.dir, &err)
	if s.stored.state != s.scratch.state {
		return s.stored.mismatch("its totals are not those of the data")
	}
	var stored, scratch fsindex.Cursor
	for table := range fsindex.TableCount {
		s.stored.index.Seek(&stored, table, fsindex.Key{}, fsindex.MaxKey)
		s.scratch.index.Seek(&scratch, table, fsindex.Key{}, fsindex.MaxKey)
		for more := true; more; {
			more = stored.Next()
			same := more == scratch.Next() && (!more || stored.Row == scratch.Row && string(stored.Name) == string(scratch.Name))
			if err := errors.Join(stored.Err(), scratch.Err()); err != nil {
				return err
			} else if !same {
				return s.stored.mismatch("its rows are not those of the data")
			}
		}
	}
	return nil
}

// checkShape checks link counts, and that every name can be reached from the root.
func (v *volume) checkShape(ctx context.Context) (findings []maint.Finding, err error) {
	var paths pathFinder
	add := func(id uint64, state, detail string) {
		path, _ := paths.path(v, id)
		findings = append(findings, maint.Finding{Path: path, States: []string{state}, Detail: detail, Damage: true})
	}
	var inodes, links fsindex.Cursor
	v.index.Seek(&links, fsindex.Links, fsindex.Key{}, fsindex.MaxKey)
	more := links.Next()
	for v.index.Seek(&inodes, fsindex.Inodes, fsindex.Key{}, fsindex.MaxKey); inodes.Next(); {
		names := uint64(0)
		for ; more && links.A <= inodes.A; more = links.Next() {
			names += uint64(ones(links.A == inodes.A))
		}
		want := typed(inodes.Y).number()
		if typed(inodes.Y).mode() == syscall.S_IFDIR {
			want = uint64(ones(want > 0 && inodes.A != rootID))
		}
		if names != want {
			add(inodes.A, "link_count", fmt.Sprintf("it should have %d names and has %d", want, names))
		}
	}
	if err := errors.Join(inodes.Err(), links.Err()); err != nil || len(findings) > 0 {
		return findings, err // a directory with two names could make the walk endless
	}
	reached, err := v.walkShape(ctx, rootID, add)
	if err != nil || reached == v.state.Names {
		return findings, err
	}
	for v.index.Seek(&links, fsindex.Links, fsindex.Key{}, fsindex.MaxKey); links.Next(); {
		if path, _ := paths.path(v, links.A); strings.HasPrefix(path, "?") {
			add(links.A, "unreachable", "no path from the root leads to it")
		}
	}
	if len(findings) == 0 {
		add(rootID, "unreachable", fmt.Sprintf("the store counts %d names, and %d can be reached", v.state.Names, reached))
	}
	return findings, links.Err()
}

func (v *volume) walkShape(ctx context.Context, dir uint64, add func(id uint64, state, detail string)) (reached int64, err error) {
	row, err := v.index.Get(fsindex.Inodes, fsindex.Key{A: dir})
	if err != nil {
		return 0, err
	} else if typed(row.Y).mode() != syscall.S_IFDIR {
		add(dir, "damaged", "it is named as a directory, and is none")
		return 0, nil
	}
	links := uint64(2)
	if scanErr := v.scanOf(fsindex.Entries, dir, 0, func(c *fsindex.Cursor) bool {
		if reached++; typed(c.X).mode() != syscall.S_IFDIR {
			return true
		}
		// Entering a directory only by its one link keeps the walk out of loops.
		var link fsindex.Row
		if link, err = v.index.Get(fsindex.Links, fsindex.Key{A: typed(c.X).number(), B: c.B}); link.X == dir {
			var below int64
			below, err = v.walkShape(ctx, link.A, add)
			reached, links = reached+below, links+1
		} else if err == nil {
			add(typed(c.X).number(), "link_count", "it has a name that it does not know of")
		}
		return err == nil
	}); scanErr != nil || err != nil {
		return 0, errors.Join(scanErr, err)
	}
	if stated := typed(row.Y).number(); stated != links {
		add(dir, "link_count", fmt.Sprintf("its link count is %d and should be %d", stated, links))
	}
	return reached, ctx.Err()
}

// nextSound is nextData for a damaged file: it leaves out what does not verify.
func (v *volume) nextSound(file *record, offset int64) (start, end int64, err error) {
	const grain = 4096
	buffer := make([]byte, grain)
	start = file.Size
	scanErr := v.extents(file.ContentID(), fsrecord.Range{Offset: offset, Length: file.Size - offset}, func(row fsindex.Row) bool {
		for at, stop := max(int64(row.Y), offset), min(int64(row.B), file.Size); at < stop; at += grain {
			length := min(grain, stop-at)
			if _, err = v.readAt(file, buffer[:length], at); err == nil {
				start, end = min(start, at), at+length
			} else if !isDamage(err) {
				return false
			} else if err = nil; start < file.Size {
				break
			}
		}
		return start == file.Size
	})
	return start, max(start, end), errors.Join(err, scanErr)
}
