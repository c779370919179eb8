// Package crashdisk is a disk in memory that tests can crash, fill and break.
//
// It promises only what POSIX does. A file's contents and size are durable once
// the file is synced, and a name once its directory is. [Disk.Crash] gives one of
// the states in which a loss of power could leave the rest. Most tests need only
// a [Workload].
package crashdisk

import (
	"cmp"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
)

// Options describes a disk. Its crash images inherit them.
type Options struct {
	// Capacity is how many bytes files may take or reserve; 0 means 1 GiB. Holes count.
	Capacity int64
	// Map makes [disk.File.Map] work. Bytes past the end of a file read as zeros.
	Map bool
	// IgnoreSync picks the Sync and SyncDir steps that succeed without doing anything.
	IgnoreSync func(Step) bool
}

// Op is a kind of step.
type Op string

// The calls that change a disk, each of which is a step.
const (
	Create     Op = "create"
	Write      Op = "write"
	Truncate   Op = "truncate"
	Reserve    Op = "reserve"
	Sync       Op = "sync"
	Mkdir      Op = "mkdir"
	Remove     Op = "remove"
	Rename     Op = "rename"
	Link       Op = "link"
	SetModTime Op = "settime"
	SyncDir    Op = "syncdir"
)

// Step is one call that changes a disk.
type Step struct {
	N    int // from 1
	Op   Op
	Path string // relative to the root; for an open file, the name it was opened by
}

func (s Step) String() string { return fmt.Sprintf("step %d (%s %s)", s.N, s.Op, s.Path) }

// Fault is an error to inject. A failed write may have stored some of its
// sectors. A failed Sync forgets some dirty sectors, as Linux does: they can still
// be read, but no later Sync stores them.
type Fault struct {
	Step int // the step that fails; 0 for none
	Err  error
	// Lasting makes every later step fail too.
	Lasting bool
}

// Disk is a file tree in memory, attached under [Disk.Root] until it is closed.
// It may be used concurrently.
type Disk struct {
	root   string
	device uint64
	detach func()

	// stepping keeps other steps out while a hook runs. It is taken before mu.
	stepping   sync.Mutex
	mu         sync.Mutex
	unlocked   sync.Cond // signals that a file lock was given up
	options    Options
	top        *node
	dirtyNames []nameChange // not yet durable, oldest first
	inodes     uint64
	used       int64
	steps      int
	hook       func(Step)
	fault      Fault
}

var devices atomic.Uint64

// New attaches an empty disk.
func New(options Options) *Disk {
	options.Capacity = cmp.Or(options.Capacity, 1<<30)
	d := &Disk{options: options, device: devices.Add(1)}
	d.root = fmt.Sprintf("/crashdisk-%d", d.device)
	d.unlocked.L = &d.mu
	d.top = d.newNode(fs.ModeDir | 0o755)
	d.detach = disk.Attach(d.root, backend{d})
	return d
}

// Close detaches the disk.
func (d *Disk) Close() { d.detach() }

// Root is the path of the top directory, which no other disk shares.
func (d *Disk) Root() string { return d.root }

// Path is the full path of a name on this disk.
func (d *Disk) Path(name string) string { return filepath.Join(d.root, name) }

// Steps is the number of steps so far, failed ones included.
func (d *Disk) Steps() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.steps
}

// Used is the number of bytes that files take or reserve.
func (d *Disk) Used() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.used
}

// SetCapacity resizes the disk. Files keep what they have taken or reserved.
func (d *Disk) SetCapacity(capacity int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.options.Capacity = capacity
}

// OnStep calls hook before each step, in the goroutine that takes it, while all
// other steps wait. The hook may read this disk and take images, but not change
// it. A nil hook ends the calls.
func (d *Disk) OnStep(hook func(Step)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

// Inject replaces the disk's fault. The zero Fault heals it.
func (d *Disk) Inject(fault Fault) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fault = fault
}

// attempt counts a step and runs it under the lock, telling it of an injected error.
func (d *Disk) attempt(op Op, path string, do func(step Step, injected error) error) error {
	d.stepping.Lock()
	defer d.stepping.Unlock()
	d.mu.Lock()
	d.steps++
	step, hook := Step{N: d.steps, Op: op, Path: cmp.Or(d.relative(path), ".")}, d.hook
	d.mu.Unlock()
	if hook != nil {
		hook(step)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	var injected error
	if f := d.fault; f.Step == step.N || f.Lasting && f.Step > 0 && f.Step < step.N {
		injected = f.Err
	}
	return pathError(string(op), path, do(step, injected))
}

// step is attempt for a call that does nothing when it fails.
func (d *Disk) step(op Op, path string, do func(Step) error) error {
	return d.attempt(op, path, func(step Step, injected error) error {
		if injected != nil {
			return injected
		}
		return do(step)
	})
}

func (d *Disk) ignores(step Step) bool {
	return d.options.IgnoreSync != nil && d.options.IgnoreSync(step)
}

func (d *Disk) relative(path string) string {
	return strings.TrimPrefix(strings.TrimPrefix(path, d.root), "/")
}

func (d *Disk) newNode(mode fs.FileMode) *node {
	d.inodes++
	n := &node{inode: d.inodes, mode: mode, modTime: time.Now()}
	n.durableTime = n.modTime
	if mode.IsDir() {
		n.names, n.durableNames = map[string]*node{}, map[string]*node{}
	}
	return n
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
