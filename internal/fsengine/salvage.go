package fsengine

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/superblock"
)

// salvage is the damage that a replay has gone past.
type salvage struct {
	gaps      []gap
	badValues []error
	// suspects are inodes that are known to have lost a record.
	suspects map[uint64]bool
	afterGap bool
	// The store's type and codec show in its records, should nothing else tell.
	sawStamp, sawCompressed bool
}

// gap is a stretch of the log in which no record can be read.
type gap struct {
	fsrecord.Range
	cause error
	// The lost records were written between these times; before is 0 at the end of the log.
	after, before int64
}

func (s *salvage) damaged() bool { return len(s.gaps)+len(s.badValues) > 0 }

// skip moves the scanner past a gap, and reports whether anything follows.
func (s *salvage) skip(v *volume, scanner *fslog.Scanner, end int64, cause error) (more bool, err error) {
	from := scanner.Offset
	next, err := scanner.Skip()
	if more = next < min(end, v.log.Size()); !more {
		next = max(next, end)
	}
	s.gaps = append(s.gaps, gap{Range: fsrecord.Range{Offset: from, Length: next - from}, cause: cause, after: v.state.LastTime})
	s.afterGap = true
	return more || next < v.log.Size(), err
}

// note looks at a record, before it is applied, for signs of lost ones.
func (s *salvage) note(v *volume, r *fsrecord.Record) {
	if s == nil {
		return
	}
	s.sawStamp, s.sawCompressed = s.sawStamp || r.Stamp != 0, s.sawCompressed || r.Has(fsrecord.Compressed)
	if len(s.gaps) == 0 {
		return
	}
	if s.suspects == nil {
		s.suspects = map[uint64]bool{}
	}
	if s.afterGap {
		s.afterGap, s.gaps[len(s.gaps)-1].before, s.suspects[r.Previous] = false, r.Time, true
	}
	if !r.Has(fsrecord.Create) {
		if before, err := v.inode(r.ID); err != nil || r.Version > before.Version+1 {
			s.suspects[r.ID] = true
		}
	}
}

// salvageVariables returns the superblock of a data file or, with the reason, what the manifest repeats of it.
func salvageVariables(dir string, file disk.File) (variables []frame.Variable, wrecked error) {
	header, wrecked := superblock.Read(file, file.Path())
	if wrecked != nil {
		manifest, err := fsindex.ReadManifest(dir)
		if err != nil {
			return nil, wrecked
		}
		header = manifest.Header
	}
	for name, value := range header.All() {
		variables = append(variables, frame.Variable{Name: name, Value: value})
	}
	return variables, wrecked
}

// openWreck opens a data file for reading even if its superblock is lost, and then says why it was.
func openWreck(dir string, options Options) (log *fslog.Log, wrecked, err error) {
	log, wrecked = openLog(dir, options, false)
	if !errors.Is(wrecked, fault.ErrDamaged) {
		return log, nil, wrecked
	}
	file, err := disk.OpenFile(filepath.Join(dir, DataName), os.O_RDONLY, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := file.Stat()
	if err != nil {
		return nil, nil, errors.Join(err, file.Close())
	}
	id, err := fslog.RecoverID(file)
	if err != nil {
		return nil, nil, errors.Join(err, file.Close())
	}
	fixed, synced := traits{storeID: rand.Int64()}, info.Size
	if manifest, err := fsindex.ReadManifest(dir); err == nil && manifest.DataID() == id {
		variables, _ := salvageVariables(dir, file)
		fixed, synced = traitsOf(variables), max(synced, manifest.Covered())
	}
	header := frame.NewHeader(fslog.Role)
	frame.SetAll(header, append(fixed.variables(),
		frame.Variable{Name: frame.VarFileID, Value: int64(id)}, frame.Variable{Name: frame.VarSyncSize, Value: synced}))
	log, err = fslog.Adopt(file, header, options.logConfig(dir, false))
	return log, wrecked, err
}
