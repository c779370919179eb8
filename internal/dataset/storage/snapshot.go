package storage

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// snapshot keeps each segment's files open. They only grow or are replaced, since
// writers leave indexes as they are while the push lock is held.
type snapshot struct {
	*Session
	parts     []disk.Part
	release   []func()
	manifests map[shelf]sidecar.Manifest
}

// Snapshot holds the files of the dataset at path still for a push, beside any writer.
func Snapshot(path string) (*disk.Snapshot, error) {
	d, err := Open(path, nil)
	if err != nil {
		return nil, err
	}
	held, err := d.share(pushSlot)
	if err != nil {
		return nil, err
	}
	s := &snapshot{Session: d.newSession(true), release: []func(){held.release}, manifests: map[shelf]sidecar.Manifest{}}
	release := func() error {
		for _, free := range s.release {
			free()
		}
		return nil
	}
	if err := s.addAll(); err != nil {
		return nil, errors.Join(err, release())
	}
	return &disk.Snapshot{StoreID: d.id, Parts: s.parts, Release: release}, nil
}

func (s *snapshot) addAll() error {
	if !s.Foreign {
		periods, err := s.All()
		if err != nil {
			return err
		}
		for _, p := range periods {
			if err := s.addPeriod(p); err != nil {
				return err
			}
		}
		if err := s.addManifests(); err != nil {
			return err
		}
	}
	return s.addOthers(s.live(), ".")
}

func (s *snapshot) addPeriod(p Period) error {
	t, err := s.take(p)
	if err != nil {
		return err
	}
	defer t.release()
	found, err := s.locateAll(p)
	for _, f := range found {
		if err == nil {
			err = s.addSegment(f)
		}
	}
	return err
}

func (s *snapshot) addSegment(f files) (err error) {
	// A push must not take the last sound copy of a segment from the destination.
	if f.data.Path == "" {
		return f.whole()
	}
	var header sidecar.Header
	if f.sidecar != "" {
		if header, err = f.header(); err != nil && !errors.Is(err, fault.ErrDamaged) {
			return err
		}
		sidecarName := f.name() + path.Ext(f.sidecarPath())
		err = errors.Join(s.hold(sidecarName, f.sidecar), s.hold(sidecarName+journalSuffix, f.sidecar+journalSuffix))
		if err = errors.Join(err, s.addSummary(f)); err != nil {
			return err
		}
	}
	interrupted := header.Generation != 0 && f.unfinished()
	if f.data.Kind == segdata.Dir {
		return s.addMembers(f, func(member segdata.Member) bool { return !interrupted || member.Number < header.Covered })
	}
	if f.data.Kind != segdata.Concat {
		name := f.name() + strings.TrimPrefix(f.data.Path, f.path())
		return errors.Join(s.hold(name, f.data.Path), s.hold(name+segdata.GzipIndexSuffix, f.data.Path+segdata.GzipIndexSuffix))
	}
	if err := s.hold(f.name(), f.data.Path); err != nil {
		return err
	}
	data := &s.parts[len(s.parts)-1]
	if interrupted && data.Size > header.Covered {
		data.Size, data.ModTime = header.Covered, f.sidecarInfo.ModTime
	}
	if header.Generation != 0 && data.Size == header.Covered {
		data.Lineage = fmt.Sprintf("%016x", header.Generation)
	}
	return nil
}

func (s *snapshot) addSummary(f files) error {
	if f.indexed {
		return nil
	}
	table, err := sidecar.ReadMetadata(f.sidecar)
	if err != nil {
		return s.hold(f.name()+summarySuffix, f.path()+summarySuffix)
	}
	if s.manifests[f.shelf] == nil {
		s.manifests[f.shelf] = sidecar.Manifest{}
	}
	s.manifests[f.shelf][string(f.period)] = sidecar.EntryOf(table, f.data.ModTime.Unix())
	if !f.unfinished() {
		return s.hold(f.name()+summarySuffix, f.path()+summarySuffix)
	}
	_, summary := sidecar.EncodeMetadata(table)
	s.addBytes(f.name()+summarySuffix, f.sidecarInfo, summary)
	return nil
}

// addManifests lists the segments as the snapshot has them.
func (s *snapshot) addManifests() error {
	shelves, err := s.shelves()
	if err != nil {
		return err
	}
	for _, on := range slices.DeleteFunc(shelves, func(on shelf) bool { return on.indexed }) {
		_, info, err := s.findManifest(on)
		if err != nil {
			return err
		}
		contents, err := s.manifests[on].Encode(s.manifestName(on))
		if err != nil {
			return err
		}
		s.addBytes(path.Join(on.dir, s.manifestName(on)), info, contents)
	}
	return nil
}

func (s *snapshot) addMembers(f files, wanted func(segdata.Member) bool) error {
	src, err := f.open()
	if err != nil {
		return err
	}
	s.release = append(s.release, src.close)
	members, strays, err := src.Members()
	s.parts = append(s.parts, disk.Part{Name: f.name(), Mode: f.data.Mode})
	for _, member := range members {
		if wanted(member) {
			s.parts = append(s.parts, disk.Part{Name: path.Join(f.name(), member.Name), Mode: segdata.FileMode, ModTime: member.ModTime, Size: member.Size,
				Open: func() (disk.ReaderAtCloser, error) { return src.OpenMember(member.Number) }})
		}
	}
	for _, name := range strays {
		err = errors.Join(err, s.hold(path.Join(f.name(), name), path.Join(f.data.Path, name)))
	}
	return err
}

type shared struct{ io.ReaderAt }

func (shared) Close() error { return nil }

func (s *snapshot) addReader(name string, info disk.Info, contents io.ReaderAt) {
	s.parts = append(s.parts, disk.Part{Name: name, Mode: info.Mode, ModTime: info.ModTime, Size: info.Size,
		Open: func() (disk.ReaderAtCloser, error) { return shared{contents}, nil }})
}

func (s *snapshot) addBytes(name string, info disk.Info, contents []byte) {
	info.Mode, info.Size = segdata.FileMode, int64(len(contents))
	s.addReader(name, info, bytes.NewReader(contents))
}

// hold adds a file, if it is there.
func (s *snapshot) hold(name, path string) error {
	file, err := disk.Open(path)
	if isAbsent(err) {
		return nil
	} else if err != nil {
		return err
	}
	s.release = append(s.release, func() { _ = file.Close() }) // it was only read
	info, err := file.Stat()
	s.addReader(name, info, file)
	return err
}

// addOthers adds what is no segment of ours: the config, lost+found, and all that arkimet wrote.
func (s *snapshot) addOthers(on shelf, dir string) error {
	entries, err := disk.ReadDir(s.at(on.dir, dir))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		inShelf := path.Join(dir, entry.Name)
		name := path.Join(on.dir, inShelf)
		if s.leavesOut(on, inShelf) {
			continue
		}
		info, there, err := statIfThere(s.at(name))
		switch {
		case !there:
		case info.Mode.IsDir() && path.Dir(name) == archivesDir:
			err = s.addOthers(shelf{dir: name}, ".")
		case info.Mode.IsDir():
			err = s.addOthers(on, inShelf)
		case info.Mode.IsRegular():
			s.parts = append(s.parts, disk.Part{Name: name, Mode: info.Mode, ModTime: info.ModTime, Size: info.Size,
				Open: func() (disk.ReaderAtCloser, error) { return openUnchanged(s.at(name), info) }})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *snapshot) leavesOut(on shelf, name string) bool {
	if s.Foreign {
		return strings.HasSuffix(name, "-shm")
	}
	if name == retiredDir || strings.HasPrefix(name, pendingPrefix) || strings.HasSuffix(name, temporarySuffix) ||
		!on.indexed && (name == sidecar.TextManifest || name == sidecar.SQLiteManifest) {
		return true
	}
	p, ok := s.periodOfFile(strings.TrimSuffix(strings.TrimSuffix(name, journalSuffix), segdata.GzipIndexSuffix))
	dir := path.Dir(name)
	return ok && s.accepts(on, p) && (dir == "." || path.Dir(dir) == "." && holdsSegments(on, dir))
}

func openUnchanged(path string, was disk.Info) (disk.ReaderAtCloser, error) {
	file, err := disk.Open(path)
	if err != nil {
		return nil, err
	}
	if now, err := file.Stat(); err != nil || now != was {
		return nil, errors.Join(err, file.Close(), fmt.Errorf("%s changed during the push; push again", path))
	}
	return file, nil
}
