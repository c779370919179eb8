package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
	"github.com/seqfs/seqfs/internal/fault"
)

// DefaultGrace is how long the commands keep obsolete objects for readers that still use them.
const DefaultGrace = 24 * time.Hour

const (
	raceLimit    = 20
	retiredLimit = 16
)

// ErrRefused marks a push or pull that would lose data, which trying again cannot cure.
var ErrRefused = errors.New("nothing was changed")

// Local is a store on this machine, as it is at one moment.
type Local struct {
	*disk.Snapshot
	Path string
	Type string
	// Main is the name of the only part, if the store is one file.
	Main string
	// Log names the part from which all the others are derived, if there is one.
	Log string
	// Kept lists the paths of the damaged originals that repairs have left.
	Kept []string
}

// rename gives a store that is one file another name.
func (l *Local) rename(main string) {
	if l.Main != "" && main != "" {
		l.Main, l.Parts[0].Name = main, main
	}
}

// PushOptions steers a push.
type PushOptions struct {
	Options
	// Grace is how long obsolete objects stay. Zero removes them at once.
	Grace  time.Duration
	DryRun bool
	// Force lets an older, diverged or repaired copy of the same store replace what was pushed.
	Force bool
	// Verify reads back every object and the whole store, and sends again what is damaged or missing.
	Verify bool
	// Progress, if set, is told how many of the store's bytes are done, from any goroutine.
	Progress func(done, total int64)
}

// PushReport says what a push did, or on a dry run would do.
type PushReport struct {
	Destination string `json:"destination"`
	Generation  uint64 `json:"generation"`
	// Changed is false if the destination was up to date.
	Changed        bool  `json:"changed"`
	DryRun         bool  `json:"dry_run"`
	StoreBytes     int64 `json:"store_bytes"`
	SentBytes      int64 `json:"sent_bytes"`
	SentObjects    int64 `json:"sent_objects"`
	ResumedBytes   int64 `json:"resumed_bytes"`
	DamagedObjects int64 `json:"damaged_objects"`
	RemovedObjects int64 `json:"removed_objects"`
	RemovedBytes   int64 `json:"removed_bytes"`
	Requests       int64 `json:"requests"`
}

// Pusher pushes one store to one destination, as often as asked, from one goroutine.
type Pusher struct {
	to      bucket.Bucket
	pages   *pageCache
	options PushOptions

	// head and files are the destination as last seen; head is nil before the first push.
	head    *head
	files   *inventory
	sweeper sweeper
}

// NewPusher prepares to push to an s3:// URL or a directory.
func NewPusher(location string, options PushOptions) (*Pusher, error) {
	to, err := options.open(location)
	if err != nil {
		return nil, err
	}
	return &Pusher{to: to, pages: newPageCache(newBlockReader(to, nil)), options: options, files: newInventory()}, nil
}

// Close frees the connections.
func (p *Pusher) Close() { p.to.Close() }

// Push publishes the snapshot that take returns, and removes the objects whose
// grace has ended. It calls take again if another pusher gets in first.
func (p *Pusher) Push(ctx context.Context, take func() (Local, error)) (report PushReport, err error) {
	requests := p.to.Traffic().Requests
	for race := 1; ; race++ {
		report = PushReport{Destination: p.to.Location(), DryRun: p.options.DryRun}
		if err = p.try(ctx, take, &report); !errors.Is(err, bucket.ErrChanged) {
			break
		}
		if race == raceLimit {
			return report, fmt.Errorf("%s: another push got in first %d times; let one pusher run at a time", p.to.Location(), race)
		}
		if err := bucket.Sleep(ctx, rand.N(time.Duration(race)*50*time.Millisecond)); err != nil {
			return report, err
		}
	}
	if err != nil {
		return report, err
	}
	// What was asked for is done, and Force must not outlive the state it was given for.
	p.options.Force, p.options.Verify = false, false
	if err := p.sweep(ctx, &report); err != nil && ctx.Err() == nil {
		p.options.warn(fmt.Errorf("pushed, but obsolete objects stay until a later push: %w", err))
	}
	report.Requests = p.to.Traffic().Requests - requests
	return report, nil
}

// try reads the head before it takes the snapshot, which is thus never the older of the two.
func (p *Pusher) try(ctx context.Context, take func() (Local, error), report *PushReport) error {
	if err := p.refresh(ctx); err != nil {
		return err
	}
	next := &head{Generation: 1, Time: time.Now().UTC()}
	local, err := take()
	if err != nil {
		return err
	}
	if local.Release != nil {
		defer local.Release() //nolint:errcheck // it was only read
	}
	if p.head != nil {
		local.rename(p.head.Main) // readers have it open under its first name
	}
	next.StoreID, next.Type, next.Main = local.StoreID, local.Type, local.Main
	plan := planner{old: p.files, log: local.Log, force: p.options.Force, reread: p.options.Verify, byTime: local.Log == "" && !p.options.Force}
	if p.head != nil {
		if next.Retired, err = p.admit(local); err != nil {
			return err
		}
		next.Generation, plan.oldTime, plan.behind = p.head.Generation+1, p.head.Time, p.head.Behind
	}
	if p.options.Verify {
		if plan.lost, err = findDamage(ctx, p.to, p.files); err != nil {
			return err
		}
		report.DamagedObjects += int64(len(plan.lost))
	}
	files, err := p.send(ctx, local, next, &plan, report)
	if errors.Is(err, errDiverged) {
		return p.stale(local, err)
	} else if err != nil {
		return err
	}
	if p.head != nil && bytes.Equal(next.Root, p.head.Root) && next.Main == p.head.Main {
		report.Generation = p.head.Generation
		return nil
	}
	next.stored = next.encode()
	report.Generation, report.Changed = next.Generation, true
	report.SentBytes += int64(len(next.stored))
	if !p.options.DryRun {
		if err := p.publish(ctx, next); err != nil {
			return err
		}
	}
	p.head, p.files = next, files
	return nil
}

// refresh brings head and files up to date.
func (p *Pusher) refresh(ctx context.Context) error {
	known := ""
	if p.head != nil {
		known = p.head.version
	}
	found, err := loadHead(ctx, p.to, headKey, known)
	if errors.Is(err, bucket.ErrUnchanged) {
		return nil
	} else if errors.Is(err, bucket.ErrMissing) {
		p.head, p.files, p.sweeper = nil, newInventory(), sweeper{}
		return p.checkEmpty(ctx)
	} else if err != nil {
		return err
	}
	if p.head == nil || !bytes.Equal(found.stored, p.head.stored) {
		files, err := (&catalog{found, p.pages}).inventory(ctx)
		if p.options.Verify && (errors.Is(err, fault.ErrDamaged) || errors.Is(err, bucket.ErrMissing)) {
			p.options.warn(fmt.Errorf("sending the whole store again: %w", err))
			files, err = newInventory(), nil
		}
		if err != nil {
			return p.unlessMoved(ctx, found.version, err)
		}
		p.files = files
	}
	p.head = found
	return nil
}

// unlessMoved returns err, or ErrChanged if another push explains it.
func (p *Pusher) unlessMoved(ctx context.Context, version string, err error) error {
	if errors.Is(err, bucket.ErrMissing) || errors.Is(err, ErrRefused) {
		if _, _, again := p.to.Load(ctx, headKey, version, headLimit); again == nil {
			return bucket.ErrChanged
		}
	}
	return err
}

// checkEmpty lets a first push go only where there is nothing but what another first push left.
func (p *Pusher) checkEmpty(ctx context.Context) error {
	var refusal error
	err := p.to.List(ctx, "", func(found bucket.Object) bool {
		generation, isObject := generationOf(found.Key)
		if _, isHistory := historyOf(found.Key); isHistory || generation > 1 {
			refusal = fmt.Errorf("%w, or choose another destination; %w", lostHead(p.to), ErrRefused)
		} else if !isObject {
			refusal = fmt.Errorf("%s holds %q and no pushed store, so %w; choose an empty directory or an unused prefix",
				p.to.Location(), found.Key, ErrRefused)
		}
		return refusal == nil
	})
	if err != nil {
		return err
	}
	return p.unlessMoved(ctx, "", refusal)
}

// admit refuses another store, and a copy of this one from before a compaction or after a repair.
// It returns the marks of retired logs for the next head.
func (p *Pusher) admit(local Local) ([]uint64, error) {
	if !sameStore(p.head, p.files, local, p.options.Force) {
		if local.Main != "" && len(local.Kept) > 0 {
			return nil, p.remade(local)
		}
		return nil, fmt.Errorf("%s holds a different store (of type %s, pushed %s), so %w; choose another destination",
			p.to.Location(), p.head.Type, p.head.Time.Format(time.RFC3339), ErrRefused)
	}
	retired := slices.Clone(p.head.Retired)
	for _, part := range local.Parts {
		old := p.files.files[part.Name]
		if old == nil || part.Name != local.Log || old.lineage == part.Lineage {
			continue
		}
		if slices.Contains(retired, logMark(part.Name, part.Lineage)) && !p.options.Force {
			return nil, p.stale(local, fmt.Errorf("%s %w", part.Name, errDiverged))
		}
		retired = append(retired, logMark(old.name, old.lineage))
	}
	return retired[max(0, len(retired)-retiredLimit):], p.spareBackup(local)
}

func logMark(name, lineage string) uint64 { return xxhash.Sum64String(name + "\x00" + lineage) }

// sameStore falls back, for kinds that keep no id, on having a file in common.
func sameStore(h *head, pushed *inventory, local Local, force bool) bool {
	if h.StoreID != local.StoreID || h.Type != local.Type {
		return false
	}
	return h.StoreID != "" || force || len(pushed.files) == 0 || slices.ContainsFunc(local.Parts, func(part disk.Part) bool {
		old := pushed.files[part.Name]
		return old != nil && !old.mode.IsDir() && old.lineage == part.Lineage
	})
}

// send stores every object that the next head needs, and gives that head its root.
func (p *Pusher) send(ctx context.Context, local Local, next *head, plan *planner, report *PushReport) (*inventory, error) {
	var total int64
	for _, part := range local.Parts {
		if !part.Mode.IsDir() {
			total += part.Size
		}
	}
	var done atomic.Int64
	out := newPacker(ctx, p.to, next.Generation)
	out.dryRun, out.distrust = p.options.DryRun, p.options.Verify
	out.progress = func(more int64) {
		if p.options.Progress != nil {
			p.options.Progress(min(done.Add(more), total), total)
		}
	}
	plan.packer = out
	all := newInventory()
	files, err := plan.plan(local.Parts)
	if err == nil {
		next.root, err = writeCatalog(files, p.files.pages, all.pages, out)
	}
	if err := out.finish(err); err != nil {
		return nil, err
	}
	for _, f := range files {
		all.add(f)
		next.Size += f.size
	}
	next.Root, next.Behind = next.root.encode(), plan.behind
	report.StoreBytes, report.SentBytes, report.SentObjects, report.ResumedBytes = next.Size, out.bytes, out.objects, out.resumed
	return all, nil
}

// publish replaces the head, if it is still the one that the push started from.
func (p *Pusher) publish(ctx context.Context, next *head) error {
	version := ""
	if p.head != nil {
		version = p.head.version
	}
	err := p.to.Swap(ctx, headKey, version, next.stored)
	if errors.Is(err, bucket.ErrChanged) {
		// A try whose answer was lost makes the one after it fail.
		if stored, _, loadErr := p.to.Load(ctx, headKey, "", headLimit); loadErr == nil && bytes.Equal(stored, next.stored) {
			return nil
		}
	} else if err == nil && p.head == nil && p.to.Swap(ctx, headKey, "", next.stored) == nil {
		p.options.warn(fmt.Errorf("%s: the server ignores conditional writes; never run two pushes to it at once", p.to.Location()))
	}
	return err
}
