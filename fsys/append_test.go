package fsys_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

var appendOnly = variants["append"]

func appendTo(store *fsys.FS, name, more string) error {
	f, err := store.OpenFile(name, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = io.WriteString(f, more)
	return errors.Join(err, f.Close())
}

func TestAppendRules(t *testing.T) {
	store, _ := create(t, appendOnly)
	first, err := store.Create("first")
	must(t, err)
	second, err := store.Create("second")
	must(t, err)
	for _, f := range []*fsys.File{second, first} {
		_, err = io.WriteString(f, "xbcd")
		must(t, err)
		_, err = f.WriteAt([]byte("a"), 0)
		must(t, errors.Join(err, f.Truncate(3), f.Close()))
	}

	// The last file is the one written last, not the one made last.
	expect(t, "appending to an earlier file", appendTo(store, "second", "!"), syscall.EPERM)
	must(t, errors.Join(store.Mkdir("dir", 0o755), store.Symlink("first", "link"), store.Chmod("second", 0o600)))
	must(t, errors.Join(store.Rename("second", "dir/second"), store.Link("dir/second", "second"), appendTo(store, "first", "d")))
	for _, size := range []int64{0, 2, 9} {
		expect(t, "truncate", store.Truncate("first", size), syscall.EPERM)
	}
	_, err = store.Create("first")
	expect(t, "emptying", err, syscall.EPERM)
	last, err := store.OpenFile("first", os.O_RDWR, 0)
	must(t, err)
	for _, offset := range []int64{0, 3, 5} {
		_, err = last.WriteAt([]byte("!!"), offset)
		expect(t, fmt.Sprint("writing at ", offset), err, syscall.EPERM)
	}
	write(t, store, "third", "new")
	_, err = last.WriteAt([]byte("!"), 4)
	expect(t, "appending once overtaken", err, syscall.EPERM)
	holds(t, store, "first", "abcd")
	holds(t, store, "second", "abc")

	must(t, errors.Join(store.Remove("third"), appendTo(store, "first", "e"), last.Close()))
	holds(t, store, "first", "abcde")
	write(t, store, "second", "another file")
	holds(t, store, "second", "another file")
	holds(t, store, "dir/second", "abc")
}

func TestStampShowsAsAnUnlistedAttribute(t *testing.T) {
	store, _ := create(t, appendOnly)
	write(t, store, "file", "text")
	attr, err := store.Stat("file")
	must(t, err)
	const name = "user.seqfs.stamp"
	xattrs := store.Tree().(tree.XattrReader)
	value, err := xattrs.Xattr(attr.ID, name)
	if want := attr.Stamp.UTC().Format(time.RFC3339Nano); err != nil || string(value) != want || attr.Stamp.IsZero() {
		t.Errorf("got %q, %v; want %q", value, err, want)
	}
	if names, err := xattrs.XattrNames(attr.ID); err != nil || len(names) > 0 {
		t.Errorf("listed %q, %v", names, err)
	}
	expect(t, "setting it", store.Tree().(tree.XattrWriter).SetXattr(attr.ID, name, value, tree.XattrAny), syscall.EPERM)
}

// job is a consumer that remembers only the last stamp that it saw.
type job struct {
	last time.Time
	seen []string
}

func (j *job) take(item fsys.Item) error {
	contents, err := item.AppendContents(nil)
	if stamp := item.Attr().Stamp; !stamp.After(j.last) {
		return fmt.Errorf("%s has the stamp %v, after one of %v", item.Path(), stamp, j.last)
	}
	j.last, j.seen = item.Attr().Stamp, append(j.seen, item.Path()+"="+string(contents))
	return err
}

func (j *job) gets(t testing.TB, store *fsys.FS, want ...string) {
	t.Helper()
	j.seen = nil
	if err := store.Since(context.Background(), j.last, j.take); err != nil || !slices.Equal(j.seen, want) {
		t.Errorf("got %q, %v; want %q", j.seen, err, want)
	}
}

func TestSinceGivesEachFileOnce(t *testing.T) {
	store, dir := create(t, appendOnly)
	var j job
	j.gets(t, store)
	must(t, store.Mkdir("dir", 0o755))
	var many []string
	for i := range 600 {
		name := fmt.Sprint([]string{"dir/", ""}[i%2], 1000-i)
		write(t, store, name, "x")
		many = append(many, name+"=x")
	}
	j.gets(t, store, many...)

	for name, disturb := range map[string]func(){
		"nothing":    func() {},
		"a restart":  func() { must(t, store.Close()); store = open(t, dir, fsys.Options{}) },
		"compaction": func() { compact(t, store) },
		"a reindex":  func() { must(t, store.Close()); reindex(t, dir); store = open(t, dir, fsys.Options{}) },
	} {
		write(t, store, "dropped", "")
		write(t, store, "z", name)
		write(t, store, "dir/a", "1")
		must(t, store.Remove("dropped"))
		disturb()
		j.gets(t, store, "z="+name, "dir/a=1")
		must(t, errors.Join(store.Rename("z", name), store.Chmod(name, 0o600), store.Chtimes(name, time.Now(), time.Now())))
		disturb()
		j.gets(t, store)
		must(t, appendTo(store, "dir/a", "2"))
		disturb()
		j.gets(t, store, "dir/a=12")
	}
}

func TestSinceGivesEachFileOnceAcrossCrashes(t *testing.T) {
	const files = 9
	var before job // has seen what was synced
	var progress atomic.Pointer[job]
	var all []string
	for i := range files {
		all = append(all, fmt.Sprint(i, "=", i))
	}
	states, err := crashdisk.Workload{
		Setup: func(d *crashdisk.Disk) error {
			progress.Store(&job{})
			store, err := fsys.Create(d.Path("store"), appendOnly)
			must(t, err)
			return store.Close()
		},
		Run: func(d *crashdisk.Disk) error {
			store := open(t, d.Path("store"), fsys.Options{})
			for i := range files {
				if write(t, store, fmt.Sprint(i), fmt.Sprint(i)); i%2 == 1 {
					must(t, errors.Join(store.Sync(), store.Since(t.Context(), before.last, before.take)))
					progress.Store(&job{before.last, slices.Clone(before.seen)})
				}
				if i == 4 {
					compact(t, store)
				}
			}
			return store.Close()
		},
		Verify: func(image *crashdisk.Disk) error {
			store, err := fsys.Open(image.Path("store"), fsys.Options{})
			if err != nil {
				return err
			}
			defer store.Close()
			resumed, fresh := job{progress.Load().last, slices.Clone(progress.Load().seen)}, job{}
			err = errors.Join(store.WriteFile("after", nil, 0o644),
				store.Since(t.Context(), resumed.last, resumed.take), store.Since(t.Context(), fresh.last, fresh.take))
			if err != nil {
				return err
			}
			want := append(slices.Clone(all[:len(fresh.seen)-1]), "after=")
			if !slices.Equal(fresh.seen, want) || !slices.Equal(resumed.seen, want) {
				return fmt.Errorf("a job that resumed saw %q and a new one %q, want %q", resumed.seen, fresh.seen, want)
			}
			return nil
		},
	}.Crash()
	if must(t, err); states < 100 {
		t.Errorf("only %d crash states were tried", states)
	}
}

func TestClockThatStepsBackBreaksNoOrder(t *testing.T) {
	store, dir := create(t, appendOnly)
	var j job
	write(t, store, "today", "")
	j.gets(t, store, "today=")
	// With the newest file gone, no file tells how far stamps have come.
	must(t, errors.Join(store.Remove("today"), store.Close()))
	// The clock in here stands still, in the year 2000.
	synctest.Test(t, func(t *testing.T) {
		for _, name := range []string{"a", "b"} {
			_, err := fsys.Compact(t.Context(), dir, maint.Options{})
			must(t, err)
			reindex(t, dir)
			store := open(t, dir, fsys.Options{})
			write(t, store, name+"2", "")
			write(t, store, name+"1", "")
			j.gets(t, store, name+"2=", name+"1=")
			if attr, err := store.Stat(name + "1"); err != nil || !attr.Mtime.Equal(time.Now()) {
				t.Errorf("modified at %v, %v; want the clock's %v", attr.Mtime, err, time.Now())
			}
			must(t, errors.Join(store.Remove(name+"1"), store.Close()))
		}
	})
}

func TestItemEndsWhereTheFileDidAtItsStamp(t *testing.T) {
	store, _ := create(t, appendOnly)
	write(t, store, "log", "one")
	var j job
	must(t, store.Since(t.Context(), time.Time{}, func(item fsys.Item) error {
		must(t, appendTo(store, "log", " two"))
		if got, err := io.ReadAll(io.NewSectionReader(item, 0, 100)); err != nil || string(got) != "one" {
			t.Errorf("read %q, %v", got, err)
		}
		return j.take(item)
	}))
	if !slices.Equal(j.seen, []string{"log=one"}) {
		t.Errorf("got %q", j.seen)
	}
	j.gets(t, store, "log=one two")
}

func TestSinceOnAHashedStoreNamesTheOtherType(t *testing.T) {
	store, _ := create(t, fsys.Options{})
	if err := store.Since(t.Context(), time.Time{}, new(job).take); err == nil || !strings.Contains(err.Error(), "--type append") {
		t.Errorf("got %v", err)
	}
}

func TestFollowSeesEveryFileAcrossCompactions(t *testing.T) {
	writer, dir := create(t, appendOnly)
	reader := open(t, dir, fsys.Options{ReadOnly: true})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var j job
	arrived, ended := make(chan string, 1000), make(chan error, 1)
	go func() {
		defer close(arrived)
		ended <- reader.Follow(ctx, time.Time{}, func(item fsys.Item) error {
			arrived <- item.Path()
			return j.take(item)
		})
	}()
	var want []string
	for round := range 4 {
		for i := range 200 {
			name := fmt.Sprint(round, "-", i)
			must(t, writer.WriteFile(name, contentsOf(name), 0o644))
			if want = append(want, name+"="+string(contentsOf(name))); i == 100 && round > 0 {
				compact(t, writer)
			}
		}
		// Nothing is synced: the files must arrive by themselves.
		for range 200 {
			<-arrived
		}
	}
	cancel()
	if expect(t, "the end", <-ended, context.Canceled); !slices.Equal(j.seen, want) {
		t.Errorf("the %d files that arrived are not the %d that were written", len(j.seen), len(want))
	}
}
