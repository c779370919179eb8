package fsindex

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
)

const (
	// A run joins a merge once the newer ones together have mergeRatio times its rows.
	mergeRatio = 3
	// Runs of up to smallRows are always merged, so that a small store has one.
	smallRows = 16 << 10
	// maxMergeRows bounds the memory that a merge needs for fences and the filter.
	maxMergeRows = 128 << 20
)

// shelf is the list of runs as the background sees it: flushes add to it and
// merges shorten it, while the index goes on reading the list that it last took.
type shelf struct {
	config  Config
	changed atomic.Bool
	abandon atomic.Bool
	merges  sync.WaitGroup

	// These belong to the index's writer.
	flush     func() error // the flush that has not yet succeeded
	flushDone chan error

	publishing sync.Mutex // held across the disk work of changing the list
	mu         sync.Mutex
	runs       []*run // newest first; replaced, never changed
	retired    []*run
	merging    bool
}

func (s *shelf) take() (runs, retired []*run) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.changed.Store(false)
	retired, s.retired = s.retired, nil
	return s.runs, retired
}

func (s *shelf) current() []*run {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.runs
}

func (s *shelf) startFlush(full *memtable, from int64, state State) {
	flush := func() error {
		if err := s.add(&layers{memtables: []*memtable{full}}, from, state); err != nil {
			return err
		}
		s.startMerging()
		return nil
	}
	done := make(chan error, 1)
	s.flush, s.flushDone = flush, done
	go func() { done <- flush() }()
}

func (s *shelf) awaitFlush() (err error) {
	if s.flushDone != nil {
		err, s.flushDone = <-s.flushDone, nil
	} else if s.flush != nil {
		err = s.flush()
	}
	if err == nil {
		s.flush = nil
	}
	return err
}

func (s *shelf) startMerging() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.merging {
		return
	}
	s.merging = true
	s.merges.Go(func() {
		// A merge that fails leaves the runs as they were, and the next flush tries again.
		for failed := false; ; {
			s.mu.Lock()
			due := dueForMerge(s.runs)
			s.merging = len(due) > 1 && !failed
			goOn := s.merging
			s.mu.Unlock()
			if !goOn {
				return
			}
			failed = s.merge(due) != nil
		}
	})
}

func dueForMerge(runs []*run) []*run {
	var newer int64
	due := 0
	for i, run := range runs {
		rows := run.totalRows()
		if newer+rows > maxMergeRows || run.private != runs[0].private {
			break
		}
		if newer >= mergeRatio*rows || rows <= smallRows {
			due = i + 1
		}
		newer += rows
	}
	return runs[:due]
}

func (s *shelf) merge(runs []*run) error {
	return s.add(&layers{runs: runs}, runs[len(runs)-1].from, runs[0].state)
}

func (s *shelf) tidy(from int64) {
	runs := s.current()
	var recent, all int64
	count := 0
	for _, run := range runs {
		all += run.totalRows()
		if run.state.Covered > from || run.totalRows() <= smallRows && recent+run.totalRows() == all {
			recent += run.totalRows()
			count++
		}
	}
	if count > 1 && 2*recent > all && recent <= maxMergeRows {
		_ = s.merge(runs[:count]) // the runs serve as they are
	}
}

// add writes the source to a run, which takes the place of the source's own runs.
func (s *shelf) add(source *layers, from int64, state State) error {
	made, err := s.writeRun(source, from, state)
	if err != nil {
		return err
	}
	s.publishing.Lock()
	defer s.publishing.Unlock()
	runs, at := slices.Clone(s.current()), 0
	if len(source.runs) > 0 {
		at = slices.Index(runs, source.runs[0])
	}
	runs = slices.Replace(runs, at, at+len(source.runs), made)
	if !s.config.Private {
		// On failure the file stays, since the manifest on disk may list it after all.
		if err := writeManifest(s.config, runs); err != nil {
			made.close()
			return err
		}
		for _, run := range source.runs {
			_ = disk.Remove(run.file.Path()) // else the next writer removes it
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.runs, s.retired = runs, append(s.retired, source.runs...)
	s.changed.Store(true)
	return nil
}

func (s *shelf) writeRun(source *layers, from int64, state State) (made *run, err error) {
	id := frame.FileID(rand.Uint64())
	path := filepath.Join(s.config.Dir, RunsName, runName(id))
	if s.config.Private {
		path = filepath.Join(os.TempDir(), "seqfs-"+runName(id))
	}
	file, err := disk.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil && s.config.Private {
		return nil, fmt.Errorf("no place for a temporary index: %w; set TMPDIR to a directory with room", err)
	} else if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = file.Close()
			_ = disk.Remove(path)
		}
	}()
	defer disk.CatchFault(debug.SetPanicOnFault(true), s.config.Dir, &err)
	if s.config.Private {
		err = disk.Remove(path)
	} else {
		disk.KeepOwner(path)
	}
	writer := runWriter{runHeader: runHeader{from: from, state: state}, file: file, id: id, abandon: &s.abandon}
	if err = errors.Join(err, writer.write(source)); err != nil {
		return nil, err
	}
	if !s.config.Private {
		if err := errors.Join(s.config.SyncLog(state), file.Sync()); err != nil {
			return nil, err
		}
	}
	if made, err = loadRun(file, id, s.config); err == nil {
		made.private = s.config.Private
	}
	return made, err
}

func (s *shelf) stop() {
	s.abandon.Store(true)
	if s.flushDone != nil {
		<-s.flushDone //nolint:errcheck // rows that reached no run are replayed from the log
	}
	s.flush, s.flushDone = nil, nil
	s.merges.Wait()
}

func (s *shelf) close() {
	s.stop()
	for _, run := range slices.Concat(s.runs, s.retired) {
		run.close()
	}
	s.runs, s.retired = nil, nil
}
