package fsys_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/maint"
)

func verify(store *fsys.FS, name string) error {
	got, err := store.ReadFile(name)
	if err == nil && !bytes.Equal(got, contentsOf(name)) {
		err = fmt.Errorf("%s holds the wrong %d bytes", name, len(got))
	}
	return err
}

// addFile takes a file through the changes that a compaction must carry over.
func addFile(store *fsys.FS, name string) error {
	contents, draft := contentsOf(name), name+".draft"
	f, err := store.Create(draft)
	if err != nil {
		return err
	}
	_, first := f.Write(make([]byte, len(contents)/2+10))
	_, second := f.WriteAt(contents, 0)
	return errors.Join(first, second, f.Truncate(int64(len(contents))), f.Close(),
		store.WriteFile(name, []byte("replaced"), 0o644), store.Rename(draft, name))
}

func TestConcurrentCompaction(t *testing.T) {
	for variant, options := range variants {
		t.Run(variant, func(t *testing.T) {
			store, dir := create(t, options)
			write(t, store, "removed", "still open")
			removed, err := store.Open("removed")
			must(t, errors.Join(err, store.Remove("removed")))

			var added [2]atomic.Int64
			var stop atomic.Bool
			var workers sync.WaitGroup
			// Writers are paced, which bounds what a slow compaction has to catch up with.
			turns := make(chan int, 4)
			for w := range added {
				workers.Go(func() {
					for range turns {
						if err := addFile(store, fmt.Sprint(w, "-", added[w].Load())); err != nil {
							t.Error(err)
						}
						added[w].Add(1)
					}
				})
			}
			workers.Go(func() {
				defer close(turns)
				for i := int64(0); !stop.Load() && !t.Failed(); i++ {
					if count := added[i%2].Load(); count > 0 {
						expect(t, "the newest file", verify(store, fmt.Sprint(i%2, "-", count-1)), nil)
						expect(t, "an older file", verify(store, fmt.Sprint(i%2, "-", i*7919%count)), nil)
					}
					turns <- 0
					time.Sleep(time.Millisecond)
				}
			})
			for round := 0; (round < 5 || added[0].Load()+added[1].Load() < 300) && !t.Failed(); round++ {
				_, err := store.Compact(t.Context(), maint.Options{})
				expect(t, "compact", errors.Join(err, store.Scan(fsys.DataOrder, func(item fsys.Item) error {
					_, err := item.AppendContents(nil)
					return err
				})), nil)
			}
			stop.Store(true)
			workers.Wait()
			if got, err := io.ReadAll(removed); err != nil || string(got) != "still open" {
				t.Errorf("the removed file holds %q, %v", got, err)
			}
			must(t, store.Close())

			store = open(t, dir, fsys.Options{})
			for w := range added {
				for i := range added[w].Load() {
					must(t, verify(store, fmt.Sprint(w, "-", i)))
				}
			}
			if usage, err := store.Usage(); err != nil || usage.Files != added[0].Load()+added[1].Load() {
				t.Errorf("%d files, %v; want %d", usage.Files, err, added[0].Load()+added[1].Load())
			}
		})
	}
}

func TestConcurrentAppendsAreNeverTorn(t *testing.T) {
	store, _ := create(t, fsys.Options{})
	write(t, store, "log", "")
	var writers sync.WaitGroup
	lines := []string{"<one>", "<the second>", "<3>"}
	for _, line := range lines {
		writers.Go(func() {
			for range 300 {
				expect(t, "append", appendTo(store, "log", line), nil)
			}
		})
	}
	writers.Wait()
	got, err := store.ReadFile("log")
	must(t, err)
	for _, line := range lines {
		if count := bytes.Count(got, []byte(line)); count != 300 {
			t.Errorf("%s is there %d times, want 300", line, count)
		}
	}
}

func TestReaderBesideAnotherWritersCompaction(t *testing.T) {
	writer, dir := create(t, fsys.Options{})
	write(t, writer, "dropped", "old")
	write(t, writer, "kept", "first")
	must(t, writer.Sync())
	reader := open(t, dir, fsys.Options{ReadOnly: true})
	kept, err := reader.Open("kept")
	must(t, err)
	dropped, err := reader.Open("dropped")
	must(t, errors.Join(err, writer.Remove("dropped")))
	compact(t, writer)
	holds(t, reader, "kept", "first")

	must(t, errors.Join(appendTo(writer, "kept", " second"), writer.Sync(), reader.Refresh()))
	if got, err := io.ReadAll(kept); err != nil || string(got) != "first second" {
		t.Errorf("the open file holds %q, %v", got, err)
	}
	_, err = io.ReadAll(dropped)
	expect(t, "a file that was compacted away", err, syscall.ESTALE)
}
