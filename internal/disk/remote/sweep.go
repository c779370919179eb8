package remote

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
	"github.com/seqfs/seqfs/internal/fault"
)

// Copies of past heads lie under historyPrefix. Whatever such a copy does not use,
// of its own generation or an earlier one, was obsolete by the time the copy was
// stored, and stays so. Sweeping therefore needs no lock against other pushers.
const historyPrefix = "history/"

func historyKey(generation uint64) string { return fmt.Sprintf("%s%012d", historyPrefix, generation) }

func historyOf(key string) (uint64, bool) {
	generation, err := strconv.ParseUint(strings.TrimPrefix(key, historyPrefix), 10, 64)
	return generation, err == nil && historyKey(generation) == key
}

// sweeper spares a pusher that keeps running from listing at every push.
type sweeper struct {
	last  time.Time
	swept uint64
}

// sweep records the head in the history, and removes what has been obsolete for the grace period.
func (p *Pusher) sweep(ctx context.Context, report *PushReport) error {
	grace := p.options.Grace
	if time.Since(p.sweeper.last) < min(grace/8, time.Hour) || p.sweeper.swept == p.head.Generation {
		return nil
	}
	p.sweeper.last = time.Now()
	var history []bucket.Object
	var expired uint64
	recorded := false
	err := p.to.List(ctx, historyPrefix, func(found bucket.Object) bool {
		if generation, ok := historyOf(found.Key); ok && generation <= p.head.Generation {
			history, recorded = append(history, found), recorded || generation == p.head.Generation
			if time.Since(storedBy(found)) >= grace {
				expired = max(expired, generation)
			}
		}
		return true
	})
	if err == nil && !recorded && !p.options.DryRun {
		err = p.to.Put(ctx, historyKey(p.head.Generation), p.head.stored)
	}
	if grace == 0 {
		expired = p.head.Generation
	}
	if err != nil || expired <= p.sweeper.swept {
		return err
	}
	used := p.files
	if expired != p.head.Generation {
		if used, err = p.pastInventory(ctx, expired); errors.Is(err, bucket.ErrMissing) {
			return nil // another pusher has swept further
		} else if err != nil {
			return err
		}
	}
	if err := p.removeUnused(ctx, expired, used, history, report); err != nil {
		return err
	}
	p.sweeper.swept = expired
	return nil
}

// storedBy rounds up a time that the server has cut to whole seconds.
func storedBy(found bucket.Object) time.Time {
	if found.ModTime.Nanosecond() == 0 {
		return found.ModTime.Add(time.Second)
	}
	return found.ModTime
}

func (p *Pusher) pastInventory(ctx context.Context, generation uint64) (*inventory, error) {
	past, err := loadHead(ctx, p.to, historyKey(generation), "")
	if err != nil {
		return nil, err
	}
	if past.Generation != generation || past.StoreID != p.head.StoreID {
		return nil, fmt.Errorf("%s/%s is not a past head of this store: %w; remove it", p.to.Location(), historyKey(generation), fault.ErrDamaged)
	}
	return (&catalog{past, p.pages}).inventory(ctx)
}

func (p *Pusher) removeUnused(ctx context.Context, upTo uint64, used *inventory, history []bucket.Object, report *PushReport) error {
	keep := map[string]bool{}
	// The newest head needs no mention unless someone has put an older one back by hand.
	for _, all := range []*inventory{used, p.files} {
		for o := range all.packs {
			keep[o.key()] = true
		}
		for _, o := range all.pages {
			keep[o.key()] = true
		}
	}
	var doomed []string
	var size int64
	err := p.to.List(ctx, objectPrefix, func(found bucket.Object) bool {
		if generation, ours := generationOf(found.Key); ours && generation <= upTo && !keep[found.Key] {
			doomed, size = append(doomed, found.Key), size+found.Size
		}
		return true
	})
	count := int64(len(doomed))
	for _, found := range history {
		if generation, _ := historyOf(found.Key); generation < upTo {
			doomed = append(doomed, found.Key)
		}
	}
	if err == nil && len(doomed) > 0 && !p.options.DryRun {
		err = p.to.Remove(ctx, doomed)
	}
	if err == nil {
		report.RemovedObjects, report.RemovedBytes = count, size
	}
	return err
}
