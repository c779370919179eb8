package storage

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"

	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// pendingPrefix starts the name of a file which says that manifests may lag behind
// their segments. A writer keeps its own locked, and updates them once for many segments.
const pendingPrefix = ".pending-"

type cachedManifest struct {
	info     disk.Info
	manifest sidecar.Manifest
	err      error
}

// findManifest returns "" if a shelf has none.
func (d *Dataset) findManifest(on shelf) (name string, info disk.Info, err error) {
	for _, name := range []string{sidecar.TextManifest, sidecar.SQLiteManifest} {
		if info, there, err := statIfThere(d.at(on.dir, name)); there || err != nil {
			return name, info, err
		}
	}
	return "", info, nil
}

// manifest returns a shared copy of a shelf's manifest.
func (d *Dataset) manifest(on shelf) (sidecar.Manifest, error) {
	name, info, err := d.findManifest(on)
	if err != nil || name == "" && !d.Foreign {
		return nil, err
	} else if name == "" {
		return d.makeUpManifest(on)
	}
	path := d.at(on.dir, name)
	if held, ok := d.manifests.Load(path); ok && held.(cachedManifest).info == info {
		return held.(cachedManifest).manifest, held.(cachedManifest).err
	}
	manifest, err := sidecar.ReadManifest(path)
	if err == nil || errors.Is(err, fault.ErrDamaged) {
		d.manifests.Store(path, cachedManifest{info, manifest, err})
	}
	return manifest, err
}

// makeUpManifest lists the segments that have metadata, so that a dataset of arkimet's
// that has lost its manifest does not pass for empty.
func (d *Dataset) makeUpManifest(on shelf) (sidecar.Manifest, error) {
	if held, ok := d.manifests.Load(on); ok {
		return held.(sidecar.Manifest), nil
	}
	manifest := sidecar.Manifest{}
	for dirs := []string{"."}; len(dirs) > 0; dirs = dirs[1:] {
		entries, err := disk.ReadDir(d.at(on.dir, dirs[0]))
		if err != nil && !isAbsent(err) {
			return nil, err
		}
		for _, entry := range entries {
			if name, ok := strings.CutSuffix(entry.Name, metadataSuffix); ok {
				manifest[filepath.Join(dirs[0], name)] = sidecar.ManifestEntry{}
			} else if dirs[0] == "." && !entry.Type.IsRegular() && holdsSegments(on, entry.Name) {
				dirs = append(dirs, entry.Name)
			}
		}
	}
	if len(manifest) > 0 {
		d.manifests.Store(on, manifest)
		d.Warn(fmt.Errorf("%s has no %s, so all segments with metadata are read", d.at(on.dir), sidecar.TextManifest))
	}
	return manifest, nil
}

// freshManifest does not trust the clock to tell two versions apart.
func (d *Dataset) freshManifest(on shelf) (sidecar.Manifest, error) {
	d.manifests.Clear()
	return d.manifest(on)
}

func (d *Dataset) manifestName(on shelf) string {
	if d.Config.SQLiteManifest && !on.isArchive() {
		return sidecar.SQLiteManifest
	}
	return sidecar.TextManifest
}

func (d *Dataset) writeManifest(on shelf, manifest sidecar.Manifest) error {
	name := d.manifestName(on)
	contents, err := manifest.Encode(name)
	if err != nil {
		return err
	}
	if err := replaceFile(d.at(on.dir, name), contents); err != nil {
		return err
	}
	for _, other := range []string{sidecar.TextManifest, sidecar.SQLiteManifest} {
		if path := d.at(on.dir, other); other != name && exists(path) {
			return errors.Join(disk.Remove(path), disk.SyncDir(d.at(on.dir)))
		}
	}
	return nil
}

func (f files) manifestEntry() (sidecar.ManifestEntry, error) {
	table, err := f.load(query.Query{})
	if err != nil {
		return sidecar.ManifestEntry{}, err
	}
	return sidecar.EntryOf(table, f.data.ModTime.Unix()), nil
}

// updateManifest makes the entries of some periods say what their sidecars do now,
// so that the order in which writers get here does not matter.
func (d *Dataset) updateManifest(on shelf, periods map[Period]bool) error {
	held, err := d.openLocks(true)
	if err != nil {
		return err
	}
	defer held.release()
	if err := held.set(manifestSlot, disk.Exclusive); err != nil {
		return err
	}
	old, err := d.freshManifest(on)
	if err != nil && !errors.Is(err, fault.ErrDamaged) { // a check finds the entries that were lost
		return err
	}
	manifest := sidecar.Manifest{}
	maps.Copy(manifest, old)
	maps.DeleteFunc(manifest, func(name string, _ sidecar.ManifestEntry) bool { return !d.accepts(on, Period(name)) })
	for p := range periods {
		slot := slotOf(string(p)) + switchSlot
		if err := held.set(slot, disk.Shared); err != nil {
			return err
		}
		f, err := segment{d, on, p}.locate()
		if err == nil && f.absent() {
			delete(manifest, string(p))
		} else if err == nil && f.sidecar != "" {
			var entry sidecar.ManifestEntry
			if entry, err = f.manifestEntry(); err == nil {
				manifest[string(p)] = entry
			}
		}
		if err != nil && !errors.Is(err, fault.ErrDamaged) {
			return err
		}
		if err := held.set(slot, disk.Unlocked); err != nil {
			return err
		}
	}
	if !exists(d.at(on.dir)) {
		return nil // the first segment never got there
	}
	return d.writeManifest(on, manifest)
}

func (d *Dataset) markPending() (disk.File, error) {
	file, err := disk.OpenFile(d.at(fmt.Sprintf("%s%016x", pendingPrefix, rand.Uint64())), os.O_RDWR|os.O_CREATE|os.O_EXCL, segdata.FileMode)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(file.Lock(0, disk.Exclusive, true), disk.SyncDir(d.Path)); err != nil {
		return nil, errors.Join(err, file.Close(), disk.Remove(file.Path()))
	}
	return file, nil
}

// pendingMarks returns whether another writer has yet to update the manifests, and the
// marks of those who never will.
func (d *Dataset) pendingMarks(own disk.File) (active bool, abandoned []string, err error) {
	entries, err := disk.ReadDir(d.Path)
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name, pendingPrefix) || own != nil && own.Path() == d.at(entry.Name) {
			continue
		}
		file, err := disk.Open(d.at(entry.Name))
		if isAbsent(err) {
			continue
		} else if err != nil {
			return false, nil, err
		}
		locked, err := file.Locked(0)
		if err = errors.Join(err, file.Close()); err != nil {
			return false, nil, err
		}
		if active = active || locked; !locked {
			abandoned = append(abandoned, file.Path())
		}
	}
	return active, abandoned, err
}
