package fsengine

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/superblock"
)

// Snapshot holds a store's files still, beside a writer.
func Snapshot(dir string) (snapshot *disk.Snapshot, err error) {
	awaitUnmounted(dir)
	// A merge or a compaction can take a run away between reading the manifest and opening it.
	const attempts = 5
	for attempt := range attempts {
		if snapshot, err = takeSnapshot(dir, attempt < attempts-1); !errors.Is(err, errMovedOn) {
			break
		}
	}
	return snapshot, err
}

var errMovedOn = errors.New("the index changed")

func takeSnapshot(dir string, withIndex bool) (_ *disk.Snapshot, err error) {
	manifest, manifestErr := fsindex.ReadManifest(dir)
	v, err := openVolume(dir, Options{}, opening{})
	if err != nil {
		return nil, err
	}
	var runs []disk.File
	snapshot := &disk.Snapshot{StoreID: fmt.Sprintf("%016x", uint64(v.storeID)), Release: func() error {
		v.close()
		for _, run := range runs {
			_ = run.Close()
		}
		return nil
	}}
	defer func() {
		if err != nil {
			_ = snapshot.Release()
		}
	}()
	data, err := v.dataPart()
	if err != nil {
		return nil, err
	}
	snapshot.Parts = []disk.Part{data}
	if !withIndex || manifestErr != nil || v.rebuilt != nil {
		return snapshot, nil
	} else if manifest.DataID() != v.log.ID {
		return nil, errMovedOn
	}
	snapshot.Parts = append(snapshot.Parts, disk.Part{Name: fsindex.RunsName, Mode: fs.ModeDir | 0o700})
	for _, name := range manifest.RunNames() {
		run, err := disk.Open(filepath.Join(dir, name))
		if err != nil {
			return nil, errors.Join(errMovedOn, err)
		}
		runs = append(runs, run)
		info, err := run.Stat()
		if err != nil {
			return nil, err
		}
		part := partOf(name, run, info.Size)
		part.ModTime, part.Lineage = info.ModTime, name
		snapshot.Parts = append(snapshot.Parts, part)
	}
	list := partOf(fsindex.ManifestName, bytes.NewReader(manifest.Raw), int64(len(manifest.Raw)))
	list.ModTime = v.manifest.ModTime
	snapshot.Parts = append(snapshot.Parts, list)
	return snapshot, nil
}

// dataPart is the data file up to its last whole operation, with a superblock that says so.
func (v *volume) dataPart() (disk.Part, error) {
	file, end := v.log.File(), v.state.Covered
	if v.log.Size() < end {
		return disk.Part{}, v.log.Damage(v.log.Size(), "the file is cut short")
	}
	// A loss of power must not take back bytes that a copy has, or the two would part ways.
	if end > v.log.Synced() && disk.IsLocal(v.dir) {
		if err := file.Sync(); err != nil {
			return disk.Part{}, err
		}
	}
	variables, _ := v.log.Header()
	header := frame.NewHeader(fslog.Role)
	frame.SetAll(header, variables)
	fslog.NoteSynced(header, end, v.state.Records, v.state.LastTime/1e9)
	part := partOf(DataName, withHeader{header.Bytes(), file}, end)
	part.ModTime, part.Lineage, part.Volatile = time.Unix(0, v.state.LastTime), fmt.Sprintf("%016x", uint64(v.log.ID)), superblock.Size
	return part, nil
}

func partOf(name string, contents io.ReaderAt, size int64) disk.Part {
	return disk.Part{Name: name, Mode: 0o600, Size: size, Open: func() (disk.ReaderAtCloser, error) {
		return borrowed{io.NewSectionReader(contents, 0, size)}, nil
	}}
}

// borrowed is a file that the snapshot closes.
type borrowed struct{ io.ReaderAt }

func (borrowed) Close() error { return nil }

type withHeader struct {
	header []byte
	file   io.ReaderAt
}

func (w withHeader) ReadAt(into []byte, offset int64) (int, error) {
	n, err := w.file.ReadAt(into, offset)
	if offset < int64(len(w.header)) {
		copy(into[:n], w.header[offset:])
	}
	return n, err
}
