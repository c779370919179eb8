package sortedfile

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/superblock"
)

// Salvage opens for reading whatever is left of the current generation, and
// returns the damage that it had to overlook. Delta is nil if that file is gone.
func Salvage(dir string) (g *Generation, overlooked []error, err error) {
	if g, err = Open(dir, false); !errors.Is(err, fault.ErrDamaged) {
		return g, nil, err
	}
	g = &Generation{Identity: Identity{Dir: dir}}
	if err = g.openTable(); errors.Is(err, fault.ErrDamaged) {
		if overlooked, err = append(overlooked, err), nil; g.Table == nil {
			err = g.adoptTable()
		}
	}
	if err == nil {
		err = g.openRest(false)
	}
	if errors.Is(err, fault.ErrDamaged) {
		if overlooked, err = append(overlooked, err), nil; g.Delta != nil {
			var info disk.Info
			info, err = g.Delta.Stat()
			g.Delta.header = g.deltaHeader(NewRoot(), info.Size)
			g.Delta.Root = rootOf(g.Delta.header)
		}
	}
	if err != nil {
		g.Close()
		return nil, nil, err
	}
	return g, overlooked, nil
}

// NewRoot returns the attributes of a new segment's directory.
func NewRoot() Attrs {
	return Attrs{Mtime: time.Now(), Owned: true, Mode: 0o755, UID: uint32(os.Getuid()), GID: uint32(os.Getgid())}
}

// adoptTable opens a table that has lost its superblock, or is gone, by those of the
// other files. An interrupted compaction may have left two generations to choose from.
func (g *Generation) adoptTable() error {
	candidates, err := identitiesIn(g.Dir)
	if err != nil {
		return err
	}
	for i, id := range candidates {
		g.Identity, g.Table = id, &Table{Size: superblock.Size}
		if file, err := disk.Open(id.path(superblock.SortedTable)); err == nil {
			if g.Disk, err = file.Stat(); err != nil {
				return errors.Join(err, file.Close())
			}
			g.Table = id.newTable(file, g.Disk.Size)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		cursor := g.Table.Scan()
		cursor.Lost = func(error) {}
		fits, _ := cursor.Next()
		if delta, err := disk.Stat(id.path(superblock.SortedDelta)); fits || err == nil && delta.Size > superblock.Size || i == len(candidates)-1 {
			break
		}
		g.Close()
	}
	return nil
}

// identitiesIn lists the generations that a directory's files name, newest first.
func identitiesIn(dir string) ([]Identity, error) {
	entries, err := disk.ReadDir(dir)
	var found []Identity
	unknown := NewStore(dir)
	for _, entry := range entries {
		number, format, ok := parseName(entry.Name)
		if !ok {
			continue
		}
		unknown.Number = max(unknown.Number, number)
		if file, err := disk.Open(filepath.Join(dir, entry.Name)); err == nil {
			if header, err := readHeader(file, format); err == nil && header.Value(varGeneration) == number {
				found = append(found, identityOf(dir, header))
			}
			file.Close()
		}
	}
	if len(found) == 0 {
		found = append(found, unknown)
	}
	slices.SortFunc(found, func(a, b Identity) int { return cmp.Compare(b.Number, a.Number) })
	return slices.Compact(found), err
}

// Worn lists the files that have lost one of the two copies of their superblock.
func (g *Generation) Worn() []string { return g.worn }

// CheckDerived holds the index and the bloom filter against a sound table.
func (g *Generation) CheckDerived(ctx context.Context) (stale []*fault.Damage, err error) {
	made, err := g.derive(ctx)
	if err != nil {
		return nil, err
	}
	for _, format := range []superblock.Format{superblock.SortedIndex, superblock.SortedBloom} {
		stored, err := g.readDerived(format)
		if err == nil && !bytes.Equal(stored, made[format]) {
			err = g.derivedDamage(format, "it does not match the table")
		}
		if damage, ok := errors.AsType[*fault.Damage](err); ok {
			stale = append(stale, damage)
		} else if err != nil {
			return nil, err
		}
	}
	return stale, nil
}

// KeptPrefix starts the name of each [Generation.KeptDir].
const KeptPrefix = "damaged-"

// KeptDir is where Keep puts this generation.
func (g *Generation) KeptDir() string {
	return filepath.Join(g.Dir, fmt.Sprintf("%s%06d", KeptPrefix, g.Number))
}

// Keep gives the table and the delta file second names, which outlast a repair.
func (g *Generation) Keep() error {
	if err := disk.MkdirAll(g.KeptDir(), 0o700); err != nil {
		return err
	}
	disk.KeepOwner(g.KeptDir())
	for _, format := range []superblock.Format{superblock.SortedTable, superblock.SortedDelta} {
		path := g.path(format)
		err := disk.Link(path, filepath.Join(g.KeptDir(), filepath.Base(path)))
		if err != nil && !errors.Is(err, fs.ErrExist) && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return disk.SyncDir(g.KeptDir())
}
