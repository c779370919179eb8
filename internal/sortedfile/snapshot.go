package sortedfile

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/segfile"
	"github.com/seqfs/seqfs/superblock"
)

// Snapshot holds a segment's files still for a push, beside any writer.
func Snapshot(dir string) (*disk.Snapshot, error) {
	for {
		g, err := Open(dir, false)
		if err != nil {
			return nil, err
		}
		var held segfile.Parts
		err = g.hold(&held)
		replaced := g.Replaced()
		g.Close()
		if err == nil && !replaced {
			return held.Snapshot(fmt.Sprintf("%016x", g.StoreID)), nil
		}
		if err = errors.Join(err, held.Release()); !replaced {
			return nil, err
		}
	}
}

func (g *Generation) hold(held *segfile.Parts) error {
	d := g.Delta
	if err := d.Replay(d.synced(), func([]Record) {}, nil); err != nil {
		return err
	}
	end := max(d.End, d.synced())
	if end > d.synced() {
		// Or a crash could take back what was pushed.
		if err := segfile.Settle(d.file); err != nil {
			return err
		}
	}
	for _, format := range []superblock.Format{superblock.SortedIndex, superblock.SortedBloom, superblock.SortedDelta, superblock.SortedTable} {
		file, err := disk.Open(g.path(format))
		if errors.Is(err, fs.ErrNotExist) && (format == superblock.SortedIndex || format == superblock.SortedBloom) {
			continue
		} else if err != nil {
			return err
		}
		info, err := file.Stat()
		if err != nil {
			return errors.Join(err, file.Close())
		}
		var head []byte
		lineage := fmt.Sprintf("%016x", g.fileID)
		switch format {
		case superblock.SortedDelta:
			info.Size, head = end, g.deltaHeader(d.Root, end).Bytes()
		case superblock.SortedIndex, superblock.SortedBloom:
			lineage = "" // a reindex replaces them
		}
		if err := held.AddFile(filepath.Base(file.Path()), file, info.Size, lineage, head); err != nil {
			return err
		}
	}
	return nil
}
