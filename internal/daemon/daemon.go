// Package daemon is the process behind a mount: it opens the store, serves it,
// answers the control socket, and closes everything in order.
package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/fusefs"
	"github.com/seqfs/seqfs/internal/control"
	"github.com/seqfs/seqfs/internal/disk/remote"
	"github.com/seqfs/seqfs/internal/mountpoint"
	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

const busyPatience = 400 * time.Millisecond

// Config describes a mount.
type Config struct {
	Store, Dir string
	// Create makes the store and the directory if they are missing.
	Create bool
	// Type is the type that the store must have, if the user named one.
	Type    string
	Open    store.Options
	Mount   fusefs.Options
	Remote  remote.Options
	Log     string
	Metrics string
}

// Starter is whoever waits for the mount to come up.
type Starter interface {
	// Warn passes on trouble met before the mount is up.
	Warn(error)
	Ready()
}

type daemon struct {
	fixed  control.Status // what does not change while mounted
	tree   tree.Tree
	server *fusefs.Server
	log    *journal

	// inUse is held for reading around each use of the tree other than the mount's.
	inUse      sync.RWMutex
	compacting atomic.Bool
	unmounted  context.Context
	closed     chan struct{}
	closeErr   error
}

// Run serves a mount until it is unmounted or ctx ends, and then makes all durable.
// With a starter it runs in the background, and logs to a file.
func Run(ctx context.Context, config Config, starter Starter) error {
	unmounted, markUnmounted := context.WithCancel(context.Background())
	defer markUnmounted()
	d := &daemon{unmounted: unmounted, closed: make(chan struct{})}
	held, err := d.start(ctx, config, starter)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() {
		d.log.note("asked to stop")
		if err := d.server.Unmount(true); err != nil {
			d.log.Warn(err)
		}
	})()

	err = d.server.Wait()
	markUnmounted()
	d.inUse.Lock()
	if closeErr := d.tree.Close(); closeErr != nil {
		err = errors.Join(err, fmt.Errorf("%s is unmounted, but the last changes may not be saved: %w", d.fixed.MountPoint, closeErr))
	}
	d.tree, d.closeErr = nil, err
	d.inUse.Unlock()
	d.log.close(err)
	close(d.closed)
	held.run()
	return err
}

// undo is what to do, last first, to take something back.
type undo []func()

func (u *undo) add(step func()) { *u = append(*u, step) }

func (u undo) run() {
	for i := len(u) - 1; i >= 0; i-- {
		u[i]()
	}
}

// start brings the mount up, or changes nothing. It returns what to free at the end.
func (d *daemon) start(ctx context.Context, config Config, starter Starter) (held undo, err error) {
	var rollBack undo
	defer func() {
		if err != nil {
			rollBack.run()
		}
	}()
	hold := func(free func()) {
		held.add(free)
		rollBack.add(free)
	}
	if err := mountpoint.Available(); err != nil {
		return nil, err
	}
	clearedDead, err := prepare(&config, &rollBack)
	if err != nil {
		return nil, err
	}
	if d.log, err = openJournal(config.Log, config.Dir, starter); err != nil {
		return nil, err
	}
	rollBack.add(d.log.discard)
	metrics, err := listenForMetrics(config.Metrics)
	if err != nil {
		return nil, err
	}
	hold(metrics.close)

	// Reads must outlive a signal, but a signal must end a slow start.
	reads, endReads := context.WithCancel(context.Background())
	hold(endReads)
	defer context.AfterFunc(ctx, endReads)()
	config.Remote.Warn = d.log.Warn
	source, err := store.Resolve(reads, config.Store, config.Remote)
	if err != nil {
		return nil, err
	}
	hold(source.Release)
	config.Open.Write = !config.Mount.ReadOnly && config.Open.At.IsZero() && !source.Remote
	config.Open.MountPoint, config.Open.Warn = config.Dir, d.log.Warn
	opened, err := openStore(ctx, source.Path, config.Open, clearedDead)
	if err != nil {
		return nil, err
	}
	d.tree = opened.Tree
	rollBack.add(func() { d.tree.Close() })

	_, writable := d.tree.(tree.Writer)
	d.fixed = control.Status{
		MountPoint: config.Dir, Store: config.Store, State: control.StateServing, Type: opened.Type,
		PID: os.Getpid(), ReadOnly: !writable || !config.Open.Write, At: config.Open.At,
		MountedAt: time.Now().UTC(), Log: d.log.path, Metrics: metrics.address,
	}
	config.Mount.Source, config.Mount.ReadOnly, config.Mount.ReadAhead = config.Store, d.fixed.ReadOnly, config.Open.ReadAhead
	config.Mount.Status, config.Mount.Warn = d.statusFile, d.log.Warn
	if d.server, err = fusefs.Mount(d.tree, config.Dir, config.Mount); err != nil {
		return nil, err
	}
	rollBack.add(func() { _ = d.server.Unmount(true) })
	socket, err := d.listen()
	if err != nil {
		return nil, err
	}
	hold(socket.Close)
	metrics.serve(d.Status)

	_ = os.Chdir("/") // so as not to keep the starter's file system busy
	d.log.started(fmt.Sprintf("mounted %s (%s) on %s, pid %d", config.Store, opened.Type, config.Dir, os.Getpid()))
	notifyServiceManager()
	return held, nil
}

// openStore gives a daemon that has just been killed time to let go of its lock.
func openStore(ctx context.Context, path string, options store.Options, clearedDead bool) (store.Store, error) {
	control.AwaitUnmounted(ctx, path)
	for deadline := time.Now().Add(5 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		opened, err := store.Open(path, options)
		if !clearedDead || !errors.Is(err, tree.ErrInUse) || time.Now().After(deadline) {
			return opened, err
		}
	}
}

func (d *daemon) listen() (*control.Server, error) {
	mount, _, err := mountpoint.Find(d.fixed.MountPoint)
	if err != nil {
		return nil, err
	}
	written := d.fixed.Store
	if d.fixed.ReadOnly {
		written = ""
	}
	return control.Listen(mount.Device, written, d)
}

func (d *daemon) Status() control.Status { return d.status(d.server.Stats()) }

func (d *daemon) status(stats fusefs.Stats) control.Status {
	status := d.fixed
	d.inUse.RLock()
	defer d.inUse.RUnlock()
	if reporter, ok := d.tree.(tree.Reporter); ok {
		var err error
		if status.Usage, err = reporter.Usage(); err != nil {
			d.log.Warn(err)
		}
	}
	status.Compacting = d.compacting.Load()
	status.Errors, status.LastError = d.log.errors()
	status.Requests, status.PrefetchedFiles = stats.Requests, stats.PrefetchedFiles
	status.ReadBytes, status.WrittenBytes = stats.ReadBytes, stats.WrittenBytes
	return status
}

func (d *daemon) statusFile(stats fusefs.Stats) []byte {
	text, _ := json.MarshalIndent(d.status(stats), "", "  ") // a Status always encodes
	return append(text, '\n')
}

func (d *daemon) Compact(ctx context.Context, options maint.Options) (maint.Report, error) {
	d.inUse.RLock()
	defer d.inUse.RUnlock()
	compactor, ok := d.tree.(store.Compactor)
	if !ok {
		return maint.Report{}, control.ErrCannotCompact
	}
	if options.To != "" && within(resolveMissing(options.To), d.fixed.MountPoint) {
		return maint.Report{}, fmt.Errorf("%s is inside the store's own mount; choose a place outside %s", options.To, d.fixed.MountPoint)
	}
	if !d.compacting.CompareAndSwap(false, true) {
		return maint.Report{}, fmt.Errorf("%s: %w by another compaction; wait for it to end", d.fixed.Store, tree.ErrInUse)
	}
	defer d.compacting.Store(false)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.unmounted, cancel)()
	report, err := compactor.Compact(ctx, options)
	switch {
	case err != nil && d.unmounted.Err() != nil:
		err = fmt.Errorf("%s was unmounted during the compaction; run it again", d.fixed.MountPoint)
	case err != nil:
		d.log.note("compaction stopped: " + err.Error())
	case !options.DryRun:
		d.log.note(fmt.Sprintf("compacted %d bytes to %d", report.BytesBefore, report.BytesAfter))
	}
	return report, err
}

func (d *daemon) Unmount(force bool) error {
	err := d.server.Unmount(force)
	// A program that is just ending, or has just forked, lets go of its files in a moment.
	for deadline := time.Now().Add(busyPatience); errors.Is(err, syscall.EBUSY) && time.Now().Before(deadline); {
		time.Sleep(busyPatience / 20)
		err = d.server.Unmount(force)
	}
	if err != nil && d.server.Mounted() {
		if errors.Is(err, syscall.EBUSY) {
			return fmt.Errorf("%s is in use, and stays mounted; close the files and leave the directories in it (\"fuser -vm %[1]s\" lists them), or add --force",
				d.fixed.MountPoint)
		}
		return err
	}
	<-d.closed
	return cmp.Or(d.closeErr, err)
}

func (d *daemon) Closing() <-chan struct{} {
	if d.server.Mounted() {
		return nil
	}
	return d.closed
}

func within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+string(filepath.Separator))
}
