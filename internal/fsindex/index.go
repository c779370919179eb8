package fsindex

import (
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/superblock"
)

// Config says where an index lives and how it grows.
type Config struct {
	// Dir holds the manifest and the directory of runs.
	Dir string
	// Private keeps new runs in temporary files, leaving Dir as it is.
	Private bool
	InRAM   bool
	// Eager reads all pages through the mapping, for a user that comes back to most of them.
	Eager bool
	// Identity is the data file's id and fixed variables, for the manifest.
	Identity []frame.Variable
	// SyncLog makes the log durable up to a state, before a run points there.
	SyncLog func(State) error
	// Remedy is what errors advise when the index is damaged.
	Remedy string
}

// Index is the tables over one log.
//
// One goroutine at a time may change it. Others may read it meanwhile if they
// hold a lock that the writer takes around Put and Delete, and passes as guard to
// the methods that take one. Mapped runs can fault; see [disk.CatchFault].
type Index struct {
	layers
	flushed State // at the end of the newest run or frozen memtable
	shelf   shelf
}

// Open opens the runs that a manifest lists, as far as they end at a state that
// usable accepts. With no manifest, the index is empty.
func Open(config Config, manifest *Manifest, usable func(State) bool) (_ *Index, err error) {
	x := &Index{layers: layers{memtables: []*memtable{newMemtable()}}, flushed: State{Covered: superblock.Size}}
	x.shelf.config = config
	defer func() {
		x.shelf.runs = x.runs
		if err != nil {
			x.Close()
		}
	}()
	defer disk.CatchFault(debug.SetPanicOnFault(true), config.Dir, &err)
	if manifest == nil {
		return x, nil
	}
	for _, id := range manifest.runs {
		file, err := disk.Open(filepath.Join(config.Dir, RunsName, runName(id)))
		if err != nil {
			return nil, err
		}
		run, err := loadRun(file, id, config)
		if err != nil {
			return nil, err
		}
		if !usable(run.state) {
			run.close()
			break
		}
		x.runs = slices.Insert(x.runs, 0, run)
		if run.from != x.flushed.Covered || run.state.Covered <= run.from {
			return nil, run.damage(0, "the runs of the index do not join up")
		}
		x.flushed = run.state
	}
	return x, nil
}

// Flushed is the state up to which rows are in runs, or on their way there.
func (x *Index) Flushed() State { return x.flushed }

// Rows is the number of rows in the memtable that takes changes.
func (x *Index) Rows() int { return x.memtables[0].rows + len(x.memtables[0].names)/32 }

// Bytes is the size of the runs.
func (x *Index) Bytes() (total int64) {
	for _, run := range x.runs {
		total += runSize(run.sumsAt)
	}
	return total
}

// Get returns the row of a key; X is 0 if there is none.
func (x *Index) Get(table Table, key Key) (Row, error) {
	row, _, err := x.get(table, key)
	return row, err
}

// GetEntry returns a row of [Entries] and its name.
func (x *Index) GetEntry(key Key) (Row, []byte, error) {
	row, names, err := x.get(Entries, key)
	name, _ := unpackName(names, row.Y)
	return row, name, err
}

func (x *Index) get(table Table, key Key) (Row, []byte, error) {
	for _, memory := range x.memtables {
		if row, found := memory.tables[table].get(key); found {
			return row, memory.names, nil
		}
	}
	for _, run := range x.runs {
		if !run.overlaps(table, key, key) {
			continue
		}
		if row, names, found, err := run.get(table, key); found || err != nil {
			return row, names, err
		}
	}
	return Row{}, nil, nil
}

// Seek points a cursor before the first row of a table between from and to, inclusive.
func (x *Index) Seek(cursor *Cursor, table Table, from, to Key) {
	cursor.seek(&x.layers, table, from, to)
}

// Put stores a row. Say that it is new only if its key has never been stored before.
func (x *Index) Put(table Table, row Row, isNew bool) {
	if isNew {
		row.X |= bornHere
	}
	memory := x.memtables[0]
	memory.rows += memory.tables[table].put(row)
}

// PutEntry stores a row of [Entries].
func (x *Index) PutEntry(key Key, value uint64, name []byte, isNew bool) {
	memory := x.memtables[0]
	x.Put(Entries, Row{key, value, packName(len(memory.names), len(name))}, isNew)
	memory.names = append(memory.names, name...)
}

// Delete removes a row.
func (x *Index) Delete(table Table, key Key) { x.Put(table, Row{Key: key}, false) }

// Flush starts writing the memtable, which must be complete up to state, to a
// run. It first waits for the flush before, and tries that again if it failed.
func (x *Index) Flush(state State, guard sync.Locker) error {
	if err := x.Settle(guard); err != nil || state.Covered == x.flushed.Covered {
		return err
	}
	full := x.memtables[0]
	guard.Lock()
	x.memtables = []*memtable{newMemtable(), full}
	guard.Unlock()
	x.shelf.startFlush(full, x.flushed.Covered, state)
	x.flushed = state
	return nil
}

// Settle waits until no memtable is on its way to a run.
func (x *Index) Settle(guard sync.Locker) error {
	err := x.shelf.awaitFlush()
	x.Collect(guard)
	return err
}

// Finish writes all rows to runs, and waits for the merges that follow.
func (x *Index) Finish(state State, guard sync.Locker) error {
	if err := x.Flush(state, guard); err != nil {
		return err
	}
	return x.Quiesce(guard)
}

// Quiesce waits for all work in the background.
func (x *Index) Quiesce(guard sync.Locker) error {
	err := x.shelf.awaitFlush()
	x.shelf.merges.Wait()
	x.Collect(guard)
	return err
}

// Tidy merges the runs that reach past an offset of the log into one, if they
// make up much of the index. After a bulk load that is a small part of the work,
// and speeds up every look-up.
func (x *Index) Tidy(from int64, guard sync.Locker) {
	x.shelf.tidy(from)
	x.Collect(guard)
}

// Collect starts to use the runs that background work has finished.
func (x *Index) Collect(guard sync.Locker) {
	if !x.shelf.changed.Load() {
		return
	}
	runs, retired := x.shelf.take()
	guard.Lock()
	x.runs = runs
	if runs[0].state.Covered == x.flushed.Covered {
		x.memtables = []*memtable{x.memtables[0]}
	}
	guard.Unlock()
	for _, run := range retired {
		run.close()
	}
}

// Verify reads every byte of the runs.
func (x *Index) Verify() error {
	for _, run := range x.runs {
		if run.degraded {
			return run.damage(0, "one copy of the superblock fails its checksum")
		}
		if err := run.verifyAll(); err != nil {
			return err
		}
	}
	return nil
}

// Close stops background work and frees the runs. Rows in memory are dropped.
func (x *Index) Close() {
	x.shelf.close()
	x.runs = nil
}

// Abandon stops background work for good, without waiting for a long merge. The index can still be read.
func (x *Index) Abandon(guard sync.Locker) {
	x.shelf.stop()
	x.Collect(guard)
}
