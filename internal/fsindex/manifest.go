package fsindex

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// The names of an index's files within a store.
const (
	ManifestName = "fs.idx"
	RunsName     = "fs.dir"
)

const (
	varRuns     = "RUNS"
	maxManifest = 1 << 20
)

// Manifest lists the runs of an index. Its file is a superblock, each run's
// 8-byte id from the oldest on, and a checksum of the ids.
type Manifest struct {
	// Header also repeats the data file's fixed variables, for a repair to fall back on.
	Header *superblock.Block
	runs   []frame.FileID
	Raw    []byte
}

// DataID names the data file that the index belongs to.
func (m *Manifest) DataID() frame.FileID { return frame.FileID(m.Header.Value(frame.VarFileID)) }

// Covered is the length of the data file that the index covers.
func (m *Manifest) Covered() int64 { return m.Header.Value("COVERED") }

// RunNames returns the runs' paths within the store.
func (m *Manifest) RunNames() []string {
	names := make([]string, len(m.runs))
	for i, id := range m.runs {
		names[i] = RunsName + "/" + runName(id)
	}
	return names
}

// ReadManifest reads the list of runs in a directory.
func ReadManifest(dir string) (*Manifest, error) {
	path := filepath.Join(dir, ManifestName)
	if info, err := disk.Stat(path); err == nil && info.Size > maxManifest {
		return nil, &fault.Damage{Path: path, Offset: maxManifest, Cause: "too long for a list of runs"}
	}
	raw, err := disk.ReadFile(path, maxManifest)
	if err != nil {
		return nil, err
	}
	header, err := superblock.Read(bytes.NewReader(raw), path)
	if err != nil {
		return nil, err
	}
	if err := header.Expect(path, superblock.FsysIndex, Version); err != nil {
		return nil, err
	}
	m := &Manifest{Header: header, Raw: raw}
	ids := raw[superblock.Size:]
	end := len(ids) - frame.SumSize
	if end < 0 || end%8 != 0 || int64(end/8) != header.Value(varRuns) ||
		binary.BigEndian.Uint64(ids[end:]) != m.DataID().Sum(ids[:end], superblock.Size) {
		return nil, &fault.Damage{Path: path, Offset: superblock.Size, Cause: "checksum mismatch in the list of runs"}
	}
	for id := range slices.Chunk(ids[:end], 8) {
		m.runs = append(m.runs, frame.FileID(binary.BigEndian.Uint64(id)))
	}
	return m, nil
}

// writeManifest takes the runs newest first.
func writeManifest(config Config, runs []*run) error {
	header := superblock.New(superblock.FsysIndex, Version)
	frame.SetAll(header, config.Identity)
	frame.SetAll(header, []frame.Variable{
		{Name: frame.VarPurpose, Value: frame.Purpose("FSYSIDX")},
		{Name: "COVERED", Value: runs[0].state.Covered},
		{Name: varRuns, Value: int64(len(runs))},
	})
	raw := header.Bytes()
	for _, run := range slices.Backward(runs) {
		raw = binary.BigEndian.AppendUint64(raw, uint64(run.id))
	}
	dataID := frame.FileID(header.Value(frame.VarFileID))
	raw = binary.BigEndian.AppendUint64(raw, dataID.Sum(raw[superblock.Size:], superblock.Size))
	if err := disk.SyncDir(filepath.Join(config.Dir, RunsName)); err != nil {
		return err
	}
	path := filepath.Join(config.Dir, ManifestName)
	defer disk.KeepOwner(path)
	return disk.ReplaceFile(path, raw, 0o600)
}

// RemoveStrays deletes the runs in a directory that its manifest does not list.
// Only the writer may call it, while no run is being written.
func RemoveStrays(dir string) error {
	manifest, err := ReadManifest(dir)
	if err != nil {
		return err
	}
	entries, err := disk.ReadDir(filepath.Join(dir, RunsName))
	listed := manifest.RunNames()
	for _, entry := range entries {
		if name := RunsName + "/" + entry.Name; strings.HasSuffix(name, runSuffix) && !slices.Contains(listed, name) {
			err = errors.Join(err, disk.Remove(filepath.Join(dir, name)))
		}
	}
	return err
}

// Unusable reports whether an error means that the index must be rebuilt, as
// opposed to the disk failing to answer.
func Unusable(err error) bool {
	return errors.Is(err, fault.ErrDamaged) || errors.Is(err, fault.ErrForeign) || errors.Is(err, fs.ErrNotExist)
}

// ErrOtherData refuses an index that was made for another data file.
var ErrOtherData = fmt.Errorf("the index belongs to another data file: %w", fault.ErrForeign)
