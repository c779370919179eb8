package store

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/seqfs/seqfs/archive"
	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/flattree"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/superblock"
	"github.com/seqfs/seqfs/tree"
)

var kvseqKind = Kind{
	Detect: detectFile("kvseq", func(file io.ReaderAt) bool {
		header, err := superblock.Read(file, "")
		return errors.Is(err, tree.ErrDamaged) || err == nil && header.Value(superblock.VarFormat) == int64(superblock.Kvseq)
	}),
	Open: func(path string, options Options) (tree.Tree, error) {
		return flat(flattree.OpenKvseq(path, kvseq.Options{ReadAhead: options.ReadAhead, NoCache: options.NoDataCache}, options.Warn))
	},
	Check: kvseq.Check, Repair: kvseq.Repair, Snapshot: snapshotKvseq, Hold: holdFile, WarnsOfLoss: true, Kept: keptBeside,
}

var archiveKind = Kind{
	Detect: detectFile("archive", archive.Is),
	Open: func(path string, options Options) (tree.Tree, error) {
		return flat(flattree.OpenArchive(path, options.Warn))
	},
	Check: archive.Check, Repair: archive.Repair, Snapshot: snapshotArchive, Hold: holdFile, WarnsOfLoss: true, Kept: keptBeside,
}

func flat(opened *flattree.Tree, err error) (tree.Tree, error) {
	if err != nil {
		return nil, err
	}
	return opened, nil
}

func detectFile(name string, is func(io.ReaderAt) bool) func(string, disk.Info) string {
	return func(path string, info disk.Info) string {
		if !info.Mode.IsRegular() {
			return ""
		}
		file, err := disk.Open(path)
		if err != nil {
			return ""
		}
		defer file.Close()
		if !is(file) {
			return ""
		}
		return name
	}
}

func keptBeside(path string) (dir, prefix string) {
	return filepath.Dir(path), filepath.Base(path) + container.KeptSuffix
}

func holdFile(path string) (release func(), err error) {
	file, err := container.Open(path, true)
	if err != nil {
		return nil, err
	}
	return func() { file.Close() }, nil
}

func snapshotKvseq(path string) (*disk.Snapshot, error) {
	file, err := container.Open(path, false)
	if err != nil {
		return nil, err
	}
	// The superblock comes first, so that it never promises more than the entries hold.
	frozen := frozenKvseq{File: file}
	info, err := file.Stat()
	if err == nil {
		frozen.superblock, err = superblock.Read(file, path)
	}
	var opened *kvseq.File
	if err == nil {
		opened, err = kvseq.Open(path, kvseq.Options{})
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	defer opened.Close()
	frozen.header = frozen.superblock.Bytes()
	stats := opened.Stats()
	snapshot := snapshotOfFile(file, frozen, info, stats.ID, int64(stats.End))
	// Entries that are not synced, and those being edited, may yet change unannounced.
	if int64(stats.End) == frozen.superblock.Value(frame.VarFileSize) && stats.Edits%2 == 0 {
		snapshot.Parts[0].Lineage = fmt.Sprintf("%s-%d", snapshot.StoreID, stats.Edits)
		snapshot.Parts[0].Volatile = superblock.Size
	}
	return snapshot, nil
}

// frozenKvseq reads a kvseq with the superblock that it had, while its entries
// are as they were.
type frozenKvseq struct {
	disk.File
	superblock *superblock.Block
	header     []byte
}

func (f frozenKvseq) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	copy(p[:n], f.header[min(offset, superblock.Size):])
	now, headerErr := superblock.Read(f.File, f.Path())
	if headerErr != nil {
		return 0, headerErr
	} else if now.Value(container.VarEdits) != f.superblock.Value(container.VarEdits) {
		return 0, fmt.Errorf("%s was changed in place or rolled back while it was being copied; try again", f.Path())
	}
	return n, err
}

func snapshotArchive(path string) (*disk.Snapshot, error) {
	file, err := container.Open(path, false)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	var opened *archive.Archive
	if err == nil {
		opened, err = archive.Open(path, archive.Options{})
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	defer opened.Close()
	stats := opened.Stats()
	snapshot := snapshotOfFile(file, file, info, stats.ID, stats.End)
	if stats.Synced == stats.End { // a crash could replace what is not synced
		snapshot.Parts[0].Lineage = snapshot.StoreID
	}
	return snapshot, nil
}

func snapshotOfFile(file disk.File, contents io.ReaderAt, info disk.Info, id uint64, size int64) *disk.Snapshot {
	return &disk.Snapshot{
		StoreID: fmt.Sprintf("%016x", id),
		Release: file.Close,
		Parts: []disk.Part{{
			Name: filepath.Base(file.Path()), Mode: info.Mode, ModTime: info.ModTime, Size: size,
			Open: func() (disk.ReaderAtCloser, error) { return borrowed{contents}, nil },
		}},
	}
}

// borrowed is contents that the snapshot closes.
type borrowed struct{ io.ReaderAt }

func (borrowed) Close() error { return nil }
