package fsengine

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"runtime/debug"
	"sync"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fslog"
	"github.com/seqfs/seqfs/internal/fsrecord"
)

// volume is one data file with its index. One goroutine at a time changes it,
// and takes guard around whatever readers could notice.
type volume struct {
	traits
	dir     string
	options Options
	log     *fslog.Log
	index   *fsindex.Index
	state   fsindex.State
	guard   sync.Locker

	// manifest describes fs.idx as it was when the volume was opened.
	manifest disk.Info
	// rebuilt says why the stored index was of no use, if it was not.
	rebuilt error
	// reshapes counts the changes to the names of directories.
	reshapes uint64
	blocks   blockCache

	op      operation
	pending pendingRecord
	lastDir fsrecord.Inode // the directory last written in
}

// opening says how to open a volume.
type opening struct {
	// writer is for the holder of the writer's lock.
	writer bool
	// until, unless zero, leaves out the records after that time.
	until int64
	// limit, unless zero, leaves out the log past that offset.
	limit int64
}

func newVolume(dir string, log *fslog.Log, options Options) *volume {
	variables, _ := log.Header()
	options.flushRows = cmp.Or(options.flushRows, defaultFlushRows)
	return &volume{traits: traitsOf(variables), dir: dir, options: options, log: log, guard: fslog.NoGuard}
}

func openLog(dir string, options Options, writable bool) (*fslog.Log, error) {
	log, err := fslog.Open(filepath.Join(dir, DataName), options.logConfig(dir, writable))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, missingData(dir)
	}
	return log, err
}

func openVolume(dir string, options Options, how opening) (*volume, error) {
	v, err := openStored(dir, options, how)
	if err != nil {
		return nil, err
	}
	if err := v.catchUp(how); err != nil {
		v.close()
		return nil, err
	}
	return v, nil
}

// openStored opens the data file with as much of the stored index as is of use.
func openStored(dir string, options Options, how opening) (*volume, error) {
	for {
		// The manifest comes first, so that it never covers more than the log shows.
		seen, _ := disk.Stat(filepath.Join(dir, fsindex.ManifestName))
		manifest, manifestErr := fsindex.ReadManifest(dir)
		log, err := openLog(dir, options, how.writer)
		if err != nil {
			return nil, err
		}
		v := newVolume(dir, log, options)
		v.manifest = seen
		if err = manifestErr; err == nil {
			err = v.openIndex(dir, manifest, how)
		}
		if fsindex.Unusable(err) && v.openStagedIndex(how) {
			err = nil
		}
		if fsindex.Unusable(err) {
			if again, againErr := fsindex.ReadManifest(dir); againErr == nil && (manifest == nil || !bytes.Equal(again.Raw, manifest.Raw)) {
				_ = log.Close() // a writer has moved on meanwhile
				continue
			}
			v.rebuilt, err = err, v.openEmptyIndex(how)
		}
		if err != nil {
			return nil, errors.Join(err, log.Close())
		}
		return v, nil
	}
}

// openStagedIndex takes up a switch of data files that has not been completed.
func (v *volume) openStagedIndex(how opening) bool {
	manifest, err := fsindex.ReadManifest(filepath.Join(v.dir, stageName))
	if err != nil || v.openIndex(v.dir, manifest, how) != nil {
		return false
	}
	if how.writer && publishFile(v.dir, fsindex.ManifestName) != nil {
		v.index.Close()
		return false
	}
	return true
}

func (v *volume) openEmptyIndex(how opening) error {
	if how.writer {
		// A manifest that is ahead of the log would look right once the log has grown.
		if err := disk.Remove(filepath.Join(v.dir, fsindex.ManifestName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := errors.Join(makeDirectory(filepath.Join(v.dir, fsindex.RunsName)), disk.SyncDir(v.dir)); err != nil {
			return err
		}
	}
	return v.openIndex(v.dir, nil, how)
}

func (v *volume) openIndex(dir string, manifest *fsindex.Manifest, how opening) error {
	if manifest != nil && (manifest.DataID() != v.log.ID || manifest.Covered() > max(v.log.Size(), v.log.Synced())) {
		return fmt.Errorf("%s: %w", filepath.Join(dir, fsindex.ManifestName), fsindex.ErrOtherData)
	}
	index, err := fsindex.Open(fsindex.Config{
		Dir: dir, Private: !how.writer, InRAM: v.options.IndexInRAM, Eager: v.options.Access == fslog.Repeated,
		Identity: append(v.variables(), frame.Variable{Name: frame.VarFileID, Value: int64(v.log.ID)}),
		SyncLog:  func(state fsindex.State) error { return v.log.Sync(state.Covered, state.Records) },
		Remedy:   "run: " + command("reindex", v.dir),
	}, manifest, func(state fsindex.State) bool {
		return (how.until == 0 || state.LastTime <= how.until) && (how.limit == 0 || state.Covered <= how.limit)
	})
	if err != nil {
		return err
	}
	v.index, v.state = index, index.Flushed()
	v.state.NextID = max(v.state.NextID, v.nextID, rootID)
	return nil
}

// catchUp replays what the index lacks, and readies a writer's volume for appending.
func (v *volume) catchUp(how opening) (err error) {
	defer disk.CatchFault(debug.SetPanicOnFault(true), v.dir, &err)
	if how.until != 0 && how.until < v.horizon {
		return fmt.Errorf("%s: history reaches back only to %s, not to %s; choose a later time, and keep more in future with: filesys compact --keep AGE",
			v.dir, formatTime(v.horizon), formatTime(how.until))
	}
	if how.writer && v.log.Size() < v.log.Synced() {
		return v.log.Damage(v.log.Size(), "the file is cut short")
	}
	if err := v.replay(context.Background(), replaying{opening: how, spill: true}); err != nil {
		return err
	}
	if v.state.Records == 0 {
		return v.log.Damage(v.state.Covered, "the root directory is missing")
	}
	if !how.writer {
		return v.index.Quiesce(v.guard)
	}
	return v.log.Resume(v.state.Covered, v.guard)
}

// sync makes all that was committed durable.
func (v *volume) sync() error {
	if err := v.flush(); err != nil {
		return err
	}
	return v.log.Sync(v.state.Covered, v.state.Records)
}

// flush puts all that was committed in the file.
func (v *volume) flush() error {
	v.seal()
	return v.log.Flush(v.guard)
}

// finish makes a staged volume durable and complete.
func (v *volume) finish() error {
	if err := v.sync(); err != nil {
		return err
	}
	if err := v.index.Finish(v.state, v.guard); err != nil {
		return err
	}
	v.index.Tidy(0, v.guard)
	return errors.Join(v.log.Release(true, v.guard), v.log.Seal())
}

func (v *volume) close() {
	v.index.Close()
	_ = v.log.Close() // whatever had to be durable has been synced
}

// liveBytes estimates what a compaction would write.
func (v *volume) liveBytes() int64 {
	share := func(part, whole, of int64) float64 { return float64(of) * float64(part) / float64(max(whole, 1)) }
	s := &v.state
	live := 4096 + share(s.Names+1, s.NamesMade, s.NameBytes) + share(s.Held, s.RawBytes, s.StoredBytes)
	return min(int64(live+0.5), s.Covered)
}
