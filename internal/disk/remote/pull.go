package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
	"github.com/seqfs/seqfs/internal/fault"
)

const (
	// PullDir is where a pull gathers what it fetches: inside a store that is a
	// directory, and with the store's name before it beside one that is a file.
	PullDir = ".pulling"
	// switchingName marks, in there, a pull that has begun to change the store itself.
	switchingName = "switching"
	// pulledAttribute is set on a pulled store to a digest of how the pull left it.
	pulledAttribute = "user.seqfs.pulled"
)

// PullOptions steers a pull.
type PullOptions struct {
	Options
	DryRun bool
	// Force compares every byte of the local store, and discards what differs.
	Force bool
	// Progress, if set, is told how many of the bytes to fetch are done, from any goroutine.
	Progress func(done, total int64)
}

// PullReport says what a pull did, or on a dry run would do.
type PullReport struct {
	Source     string `json:"source"`
	Generation uint64 `json:"generation"`
	// Changed is false if the store was up to date.
	Changed      bool  `json:"changed"`
	DryRun       bool  `json:"dry_run"`
	StoreBytes   int64 `json:"store_bytes"`
	FetchedBytes int64 `json:"fetched_bytes"`
	ResumedBytes int64 `json:"resumed_bytes"`
	Requests     int64 `json:"requests"`
}

// Target is the store that a pull makes or updates.
type Target struct {
	Path string
	// Take returns the store as it is. Its error matches [fault.ErrForeign] if Path holds none.
	Take func() (Local, error)
	// Hold, if set, keeps writers out of an existing store until release is called.
	Hold func() (release func(), err error)
}

type puller struct {
	from    bucket.Bucket
	head    *head
	pushed  *inventory
	target  Target
	options PullOptions
	work    string

	// local is the target before the pull, and empty if it was no store.
	local map[string]disk.Part
	// expendable is set once it is known that the target holds nothing of its own.
	expendable bool
	// unread is set if the target has files but no snapshot of them could be taken.
	unread  bool
	log     string
	updates []*update
}

// Pull makes the target a copy of the store last pushed to location. It fetches only
// what the target lacks, and changes it only once all of that is on disk and verified.
func Pull(ctx context.Context, location string, target Target, options PullOptions) (report PullReport, err error) {
	p := &puller{target: target, options: options, local: map[string]disk.Part{}}
	if p.from, err = options.open(location); err != nil {
		return report, err
	}
	defer p.from.Close()
	if p.head, err = loadHead(ctx, p.from, headKey, ""); err != nil {
		return report, nothingPushed(ctx, p.from, err)
	}
	if p.pushed, err = (&catalog{p.head, newPageCache(newBlockReader(p.from, nil))}).inventory(ctx); err != nil {
		return report, err
	}
	if p.head.Main != "" && (len(p.pushed.files) != 1 || p.pushed.files[p.head.Main] == nil) {
		return report, fmt.Errorf("%s: the head is %w: it names a file that is not the whole store", p.from.Location(), fault.ErrDamaged)
	}
	if p.work = filepath.Join(target.Path, PullDir); p.head.Main != "" {
		p.work = filepath.Join(filepath.Dir(target.Path), "."+filepath.Base(target.Path)+PullDir)
	}
	report = PullReport{Source: p.from.Location(), Generation: p.head.Generation, DryRun: options.DryRun, StoreBytes: p.head.Size}
	if target.Hold != nil && !options.DryRun {
		release, err := target.Hold()
		if err != nil {
			return report, err
		}
		defer release()
	}
	err = p.run(ctx, &report)
	report.Requests = p.from.Traffic().Requests
	return report, err
}

func (p *puller) run(ctx context.Context, report *PullReport) error {
	if err := p.survey(); err != nil {
		return err
	}
	if err := p.plan(ctx); err != nil {
		return err
	}
	extra := p.extra()
	if report.Changed = len(p.updates)+len(extra) > 0; report.Changed && !p.expendable && !p.logIsPrefix() {
		return p.changedHere("has changed since it was pulled, or did not come from a pull")
	}
	if !p.options.DryRun {
		unlock, err := p.lockWork()
		if err != nil {
			return err
		}
		defer unlock()
	}
	if err := p.stage(ctx, report); err != nil || p.options.DryRun {
		return err
	}
	if err := p.checkJoins(); err != nil {
		return errors.Join(err, disk.RemoveAll(p.work))
	}
	if err := p.switchOver(extra); err != nil {
		return fmt.Errorf("%w; pull again to finish", err)
	}
	return nil
}

func (p *puller) mark() []byte { return fmt.Appendf(nil, "%s %s\n", p.head.Type, p.head.StoreID) }

// survey looks at the target, and refuses one that is not a copy of the pushed store.
func (p *puller) survey() error {
	p.expendable = true
	info, err := disk.Stat(p.target.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	different := fmt.Errorf("%s exists and is not the store at %s, so %w; pull into a new directory", p.target.Path, p.from.Location(), ErrRefused)
	if info.Mode.IsDir() != (p.head.Main == "") {
		return different
	}
	if info.Mode.IsDir() {
		entries, err := disk.ReadDir(p.target.Path)
		if err != nil || !slices.ContainsFunc(entries, func(e disk.Entry) bool { return e.Name != PullDir && e.Name != "lost+found" }) {
			return err
		}
	}
	mark, _ := disk.ReadFile(filepath.Join(p.work, switchingName), headLimit) // mostly there is none
	interrupted := bytes.Equal(mark, p.mark())
	local, err := p.take()
	switch p.unread = err != nil; {
	case p.unread && interrupted:
		return nil
	case p.unread:
		return p.admitUnread(err)
	case !interrupted && !sameStore(p.head, p.pushed, local, p.options.Force):
		return different
	}
	for _, part := range local.Parts {
		p.local[part.Name] = part
	}
	p.log = local.Log
	recorded := make([]byte, len(digest{}))
	_, _ = unix.Getxattr(p.target.Path, pulledAttribute, recorded) // zeros match no digest
	p.expendable = p.options.Force || interrupted || digest(recorded) == outline(local)
	return nil
}

// admitUnread lets a forced pull mend a target that does not open, if some of it is what was pushed.
func (p *puller) admitUnread(cause error) error {
	switch {
	case errors.Is(cause, fault.ErrNewer):
		return cause
	case p.sharesBytes():
		if p.options.Force {
			return nil
		}
		return fmt.Errorf("%s does not open (%s), so %w; pull into a new directory, or restore this one with filesys pull --force",
			p.target.Path, withoutAdvice(cause), ErrRefused)
	}
	return fmt.Errorf("%s is not the store at %s, or is too damaged to tell (%s), so %w; pull into a new directory",
		p.target.Path, p.from.Location(), withoutAdvice(cause), ErrRefused)
}

// withoutAdvice drops an error's own remedy, which knows of no backup.
func withoutAdvice(err error) string {
	cause, _, _ := strings.Cut(err.Error(), "; ")
	return cause
}

// take returns the names, sizes and lineages of the target's parts, under the names that were pushed.
func (p *puller) take() (Local, error) {
	local, err := p.target.Take()
	if err != nil {
		return local, err
	}
	local.rename(p.head.Main)
	if local.Release != nil {
		err = local.Release()
	}
	return local, err
}

// outline changes with any write to a store.
func outline(local Local) digest {
	var text []byte
	for _, part := range local.Parts {
		if !part.Mode.IsDir() {
			text = fmt.Appendf(text, "%q %d %d\n", part.Name, part.Size, part.ModTime.UnixNano())
		}
	}
	return digestOf(text)
}

// logIsPrefix reports whether all that the target knows is also in the pushed log,
// as far as lineage goes; plan and checkJoins compare the bytes.
func (p *puller) logIsPrefix() bool {
	pushed := p.pushed.files[p.log]
	return pushed != nil && pushed.lineage != "" && pushed.lineage == p.local[p.log].Lineage
}

// extra lists the target's parts that the pushed store no longer has, contents before their directory.
func (p *puller) extra() (names []string) {
	for name := range p.local {
		if p.pushed.files[name] == nil {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	slices.Reverse(names)
	return names
}

func (p *puller) pathOf(name string) string {
	if name == p.head.Main {
		return p.target.Path
	}
	return filepath.Join(p.target.Path, name)
}

func (p *puller) lockWork() (unlock func(), err error) {
	if err := disk.MkdirAll(p.work, 0o700); err != nil {
		return nil, err
	}
	lock, err := disk.OpenFile(filepath.Join(p.work, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := lock.Lock(0, disk.Exclusive, false); err != nil {
		lock.Close()
		return nil, fmt.Errorf("%s is %w by another pull; wait for that to end", p.target.Path, fault.ErrInUse)
	}
	return func() { lock.Close() }, nil
}

// switchOver puts the staged files in place in the order that a writer would:
// additions first, then what refers to them, and removals last.
func (p *puller) switchOver(extra []string) error {
	if err := disk.ReplaceFile(filepath.Join(p.work, switchingName), p.mark(), 0o600); err != nil {
		return err
	}
	for _, f := range p.pushed.files {
		if f.mode.IsDir() {
			if err := disk.MkdirAll(p.pathOf(f.name), f.mode.Perm()|0o700); err != nil {
				return err
			}
		}
	}
	for _, stage := range []step{grow, add, replaceLog, replace} {
		changed := map[string]bool{}
		for _, u := range p.updates {
			if u.step == stage {
				if err := u.apply(); err != nil {
					return err
				}
				changed[filepath.Dir(u.path)] = true
			}
		}
		if err := syncDirs(changed); err != nil {
			return err
		}
	}
	changed := map[string]bool{}
	for _, name := range extra {
		// A directory stays if it holds something that is not the store's.
		if err := disk.Remove(p.pathOf(name)); err != nil && !errors.Is(err, fs.ErrNotExist) && !p.local[name].Mode.IsDir() {
			return err
		}
		changed[filepath.Dir(p.pathOf(name))] = true
	}
	if err := syncDirs(changed); err != nil {
		return err
	}
	return p.conclude()
}

func syncDirs(dirs map[string]bool) error {
	for dir := range dirs {
		if err := disk.SyncDir(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// conclude sets the times, which some kinds of store compare, and records the outcome.
func (p *puller) conclude() error {
	for _, f := range p.pushed.files {
		if f.mode.IsDir() || f.modTime.IsZero() {
			continue
		}
		info, err := disk.Stat(p.pathOf(f.name))
		if err == nil && !info.ModTime.Equal(f.modTime) {
			err = disk.SetModTime(p.pathOf(f.name), f.modTime)
		}
		if err != nil {
			return err
		}
	}
	local, err := p.take()
	if err != nil {
		return err
	}
	if p.unread { // only now can it say which of its files are left over
		for _, part := range local.Parts {
			p.local[part.Name] = part
		}
		if p.unread, p.updates = false, nil; len(p.extra()) > 0 {
			return p.switchOver(p.extra())
		}
	}
	sum := outline(local)
	_ = unix.Setxattr(p.target.Path, pulledAttribute, sum[:], 0) // without it, a later pull is more careful
	if err := disk.RemoveAll(p.work); err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(p.work))
}
