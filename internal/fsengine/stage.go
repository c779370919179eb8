package fsengine

import (
	"errors"
	"path/filepath"
	"slices"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fslog"
)

// stageSlack is the room that superblocks and directories take on the stage.
const stageSlack = 48 << 10

func makeDirectory(path string) error {
	defer disk.KeepOwner(path)
	return disk.MkdirAll(path, 0o700)
}

// clearStage gives the store an empty stage. The caller holds the stage's lock.
func clearStage(dir string) (string, error) {
	stage := filepath.Join(dir, stageName)
	if err := disk.RemoveAll(stage); err != nil {
		return "", err
	}
	if err := makeDirectory(stage); err != nil {
		return "", err
	}
	return stage, makeDirectory(filepath.Join(stage, fsindex.RunsName))
}

// stageVolume starts an empty volume on the stage. It keeps the variables that
// users have added to the old superblock.
func stageVolume(dir string, old []frame.Variable, fixed traits, options Options) (*volume, error) {
	stage, err := clearStage(dir)
	if err != nil {
		return nil, err
	}
	header := frame.NewHeader(fslog.Role)
	frame.SetAll(header, fixed.variables())
	frame.SetAll(header, slices.DeleteFunc(old, func(v frame.Variable) bool {
		_, ours := header.Get(v.Name)
		return ours
	}))
	config := options.logConfig(dir, true)
	config.Staged = true
	log, err := fslog.Create(filepath.Join(stage, DataName), header, config)
	if err != nil {
		return nil, err
	}
	v := newVolume(dir, log, options)
	if err := v.openIndex(stage, nil, opening{writer: true}); err != nil {
		return nil, errors.Join(err, log.Close())
	}
	return v, nil
}

// publishStage makes the staged index, and data file if there is one, the store's.
//
// The switch is the one rename of the data file. Until the manifest follows,
// openers find it on the stage, with its runs already in their place.
func publishStage(dir string, withData bool) error {
	stage := filepath.Join(dir, stageName)
	manifest, err := fsindex.ReadManifest(stage)
	if err != nil {
		return err
	}
	runs := filepath.Join(dir, fsindex.RunsName)
	if err := makeDirectory(runs); err != nil {
		return err
	}
	for _, name := range manifest.RunNames() {
		if err := disk.Rename(filepath.Join(stage, name), filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	if err := disk.SyncDir(runs); err != nil {
		return err
	}
	if withData {
		if err := publishFile(dir, DataName); err != nil {
			return err
		}
	}
	if err := publishFile(dir, fsindex.ManifestName); err != nil {
		return err
	}
	// What cannot be removed now, the next writer removes.
	_ = fsindex.RemoveStrays(dir)
	_ = disk.RemoveAll(stage)
	return nil
}

func publishFile(dir, name string) error {
	if err := disk.Rename(filepath.Join(dir, stageName, name), filepath.Join(dir, name)); err != nil {
		return err
	}
	return disk.SyncDir(dir)
}

// dropStage removes the work of a job that failed before its switch. After the
// switch the stage may hold the only manifest, and the next writer deals with it.
func dropStage(dir string) {
	stage := filepath.Join(dir, stageName)
	if _, err := disk.Stat(filepath.Join(stage, DataName)); err != nil {
		if _, err := fsindex.ReadManifest(stage); err == nil {
			return
		}
	}
	_ = disk.RemoveAll(stage)
}
