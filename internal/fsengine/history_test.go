package fsengine

import (
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// Nothing that can be seen of a store changes when it is reopened, reindexed,
// compacted or followed by a reader, and every past state can be seen again.
func TestEveryViewAgrees(t *testing.T) {
	for name, options := range variants {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(6) {
				testViews(t, options, seed)
			}
		})
	}
}

func testViews(t *testing.T, options Options, seed uint64) {
	clock := newClock()
	options.clock, options.flushRows = clock.now, 60
	dir := memoryDisk(t, crashdisk.Options{Map: seed%2 == 0}).Path("store")
	e := create(t, dir, options)
	reader := reopen(t, dir, Options{ReadOnly: true})
	changes := newMutator(seed, clock, []int{2000, 2000, 400_000}[seed%3])
	past := map[time.Time]picture{}
	for round := range 12 {
		for range 40 {
			must(t, changes.step(e))
		}
		want := pictureOf(t, e)
		clock.advance(time.Second)
		past[clock.now()] = want
		clock.advance(time.Second)
		switch round % 6 {
		case 1:
			must(t, e.Close())
			e = reopen(t, dir, options)
		case 2:
			must(t, e.Close())
			removeIndex(t, dir)
			_, err := Reindex(background, dir, maint.Options{})
			must(t, err)
			e = reopen(t, dir, options)
		case 3, 5:
			_, err := e.Compact(background, maint.Options{Keep: time.Duration(round%6-3) * 20 * time.Second})
			must(t, err)
		}
		must(t, e.Sync())
		must(t, pictureOf(t, e).diff(want))
		must(t, reader.Refresh())
		must(t, pictureOf(t, reader).diff(want))
		checkClean(t, dir)
		for when, then := range past {
			view, err := Open(dir, Options{At: when})
			if start := e.HistoryStart(); when.Before(start) {
				if err == nil || !strings.Contains(err.Error(), formatTime(start.UnixNano())) {
					t.Fatalf("opening before the start of history: %v", err)
				}
				continue
			}
			must(t, err)
			must(t, pictureOf(t, view).diff(then))
			must(t, view.Close())
		}
	}
}

func TestCompactionKeepsTheHistoryAskedFor(t *testing.T) {
	clock := newClock()
	dir := memoryDisk(t, crashdisk.Options{}).Path("store")
	e := create(t, dir, Options{clock: clock.now})
	put(t, e, "old", noise(1, 100_000))
	put(t, e, "recent", noise(2, 100_000))
	must(t, e.Remove(tree.Root, "old"))
	clock.advance(48 * time.Hour)
	before := clock.now()
	clock.advance(time.Hour)
	must(t, e.Remove(tree.Root, "recent"))
	outcome, err := e.Compact(background, maint.Options{Keep: 24 * time.Hour})
	must(t, err)
	if outcome.BytesAfter < 100_000 || outcome.BytesAfter > 110_000 {
		t.Errorf("%d bytes are left, want those of one file", outcome.BytesAfter)
	}
	if start := e.HistoryStart(); !start.Equal(clock.now().Add(-24 * time.Hour)) {
		t.Errorf("history starts at %v", start)
	}
	if seen := pictureOf(t, reopen(t, dir, Options{At: before})); len(seen) != 2 || seen["recent"] == "" {
		t.Errorf("the past shows %v, want only the recent file", seen)
	}
}

func TestUsageTellsWhatCompactionFrees(t *testing.T) {
	e := create(t, memoryDisk(t, crashdisk.Options{}).Path("store"), Options{})
	for i := range 200 {
		put(t, e, string(rune('A'+i)), noise(uint64(i), 1000+i*50))
	}
	for i := range 100 {
		must(t, e.Remove(tree.Root, string(rune('A'+2*i))))
	}
	before, err := e.Usage()
	must(t, err)
	outcome, err := e.Compact(background, maint.Options{})
	must(t, err)
	if freed := outcome.BytesBefore - outcome.BytesAfter; freed < before.DeadBytes*99/100 || freed > before.DeadBytes*101/100 {
		t.Errorf("compaction freed %d bytes, and %d were forecast", freed, before.DeadBytes)
	}
	if after, _ := e.Usage(); after.DeadBytes != 0 || after.Files != 100 || after.ContentBytes != before.ContentBytes {
		t.Errorf("usage after compaction: %+v", after)
	}
}
