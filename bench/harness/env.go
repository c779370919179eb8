package harness

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// Config is what a run's workloads share.
type Config struct {
	// Tiny asks for sizes that only prove that the workloads work.
	Tiny bool
	// Rounds overrides each workload's own number, unless it is 0.
	Rounds int
	// Work holds fixtures, scratch files and mount points.
	Work string
	// Bin holds seqfs, filesys and fct.
	Bin string
	// Files and ManyFiles are the two store sizes: at full size 1 and 10 million.
	Files, ManyFiles int
	// Tree and SecondTree are real directory trees, which are only read.
	Tree, SecondTree string
}

// Env is the scope of a workload's setup, or of one trial. What is made, started
// or mounted through it is gone when the scope ends, fixtures excepted.
type Env struct {
	Config
	ctx      context.Context
	logf     func(format string, args ...any)
	scratch  string
	cleanups []func()
}

// Pick returns the value for the size being run.
func Pick[T any](e *Env, tiny, full T) T {
	if e.Tiny {
		return tiny
	}
	return full
}

// Context ends when the user interrupts the run.
func (e *Env) Context() context.Context { return e.ctx }

// Logf tells the user what is going on.
func (e *Env) Logf(format string, args ...any) { e.logf(format, args...) }

// failure carries an error from Check up to attempt.
type failure struct{ err error }

// Check ends the workload if err is set, or if the run has been interrupted.
func (e *Env) Check(err error) {
	if err != nil {
		panic(failure{err})
	}
	select {
	case <-e.ctx.Done():
		panic(failure{e.ctx.Err()})
	default:
	}
}

// Failf ends the workload.
func (e *Env) Failf(format string, args ...any) { e.Check(fmt.Errorf(format, args...)) }

// Must returns value, or ends the workload if err is set.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(failure{err})
	}
	return value
}

// Cleanup runs undo when the scope ends, however it ends; the last added runs first.
func (e *Env) Cleanup(undo func()) { e.cleanups = append(e.cleanups, undo) }

// Path returns a path in the scope's scratch directory.
func (e *Env) Path(name string) string { return filepath.Join(e.scratch, name) }

// Dir makes a directory in the scope's scratch directory.
func (e *Env) Dir(name string) string {
	e.Check(os.MkdirAll(e.Path(name), 0o755))
	return e.Path(name)
}

// Fixture returns the path of a file or directory that is built once and kept with
// the work directory. build makes it at the path given, where nothing is yet. The
// name must tell apart all that the contents depend on, such as a number of files.
func (e *Env) Fixture(name string, build func(path string)) string {
	path := filepath.Join(e.Work, "fixtures", Pick(e, "tiny", "full"), name)
	_, err := os.Stat(path + ".done")
	if !errors.Is(err, fs.ErrNotExist) {
		e.Check(err)
		return path
	}
	e.Check(os.RemoveAll(path))
	e.Check(os.MkdirAll(filepath.Dir(path), 0o755))
	start := time.Now()
	build(path)
	e.Check(os.WriteFile(path+".done", nil, 0o644))
	e.Logf("built %s in %.1fs", name, time.Since(start).Seconds())
	return path
}

// Scope runs body with an Env of its own, and cleans up after it.
func (e *Env) Scope(body func(*Env)) { e.Check(e.try(body)) }

func (e *Env) try(body func(*Env)) (err error) {
	scratch, err := os.MkdirTemp(e.scratch, "")
	if err != nil {
		return err
	}
	inner := &Env{Config: e.Config, ctx: e.ctx, logf: e.logf, scratch: scratch}
	defer func() {
		// Clean-ups must work after an interrupt too.
		inner.ctx = context.WithoutCancel(e.ctx)
		for _, undo := range slices.Backward(inner.cleanups) {
			err = errors.Join(err, attempt(undo))
		}
		err = errors.Join(err, removeScratch(scratch))
	}()
	return attempt(func() { body(inner) })
}

func attempt(body func()) (err error) {
	defer func() {
		switch thrown := recover().(type) {
		case nil:
		case failure:
			err = thrown.err
		default:
			panic(thrown)
		}
	}()
	body()
	return nil
}

// removeScratch detaches mounts first, so that it never deletes through one.
func removeScratch(dir string) error {
	if err := detachUnder(dir); err != nil {
		return err
	}
	return os.RemoveAll(dir)
}
