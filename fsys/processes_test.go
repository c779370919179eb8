package fsys_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

const (
	roleVariable           = "SEQFS_TEST_ROLE"
	writerCount, filesEach = 4, 150
)

var roles = map[string]func(dir, id string) error{"writer": runWriter, "lister": runLister, "follower": runFollower}

// TestMain turns the test program into one of the processes that share a store.
func TestMain(m *testing.M) {
	role := roles[os.Getenv(roleVariable)]
	if role == nil {
		os.Exit(m.Run())
	}
	if err := role(os.Args[1], os.Args[2]); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

func runWriter(dir, id string) error {
	store, err := fsys.Open(dir, fsys.Options{})
	for i := 0; i < filesEach && err == nil; i++ {
		name := fmt.Sprint("shared/", id, "-", i)
		err = errors.Join(store.MkdirAll("shared", 0o755), store.WriteFile(name, contentsOf(name), 0o644))
		if err == nil && i == filesEach/2 {
			if _, err = store.Compact(context.Background(), maint.Options{}); errors.Is(err, tree.ErrInUse) {
				err = nil // another writer is at it
			}
		}
		if i%30 == 0 {
			time.Sleep(110 * time.Millisecond) // long enough to lose the turn
		}
	}
	if err != nil {
		return err
	}
	return store.Close()
}

// progress holds each writer's files to coming whole, once and in order.
type progress struct {
	next  map[string]int
	total int
}

func (p *progress) see(store *fsys.FS, name string) error {
	writer, number, _ := strings.Cut(name, "-")
	if number != fmt.Sprint(p.next[writer]) {
		return fmt.Errorf("%s came when number %d was due", name, p.next[writer])
	}
	p.next[writer]++
	if err := verify(store, name); err != nil {
		return err
	}
	if p.total++; p.total == writerCount*filesEach {
		return fs.SkipAll
	}
	return nil
}

func runLister(dir, _ string) error {
	store, err := fsys.Open(dir, fsys.Options{ReadOnly: true})
	for seen := 0; err == nil && seen < writerCount*filesEach; time.Sleep(50 * time.Millisecond) {
		p := progress{next: map[string]int{}}
		err = store.List("shared", func(entry tree.Entry) error { return p.see(store, "shared/"+entry.Name) })
		if seen == 0 && p.total == 0 && errors.Is(err, fs.ErrNotExist) {
			err = nil
		} else if err == nil && p.total < seen {
			err = fmt.Errorf("%d files are left of %d", p.total, seen)
		}
		seen = p.total
	}
	return err
}

func runFollower(dir, _ string) error {
	store, err := fsys.Open(dir, fsys.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	p := progress{next: map[string]int{}}
	return store.Follow(context.Background(), time.Time{}, func(item fsys.Item) error { return p.see(store, item.Path()) })
}

func TestFourWritingProcessesBesideFourReading(t *testing.T) {
	program, err := os.Executable()
	must(t, err)
	for variant, reader := range map[string]string{"hashed": "lister", "append": "follower"} {
		t.Run(variant, func(t *testing.T) {
			store, dir := create(t, variants[variant])
			must(t, store.Close())
			var processes []*exec.Cmd
			for _, role := range []string{"writer", reader} {
				for id := range writerCount {
					process := testkit.Tool(t, program, dir, fmt.Sprint(id))
					process.Env = append(os.Environ(), roleVariable+"="+role)
					process.Stdout = new(bytes.Buffer)
					process.Stderr = process.Stdout
					must(t, process.Start())
					processes = append(processes, process)
				}
			}
			for i, process := range processes {
				if err := process.Wait(); err != nil {
					t.Fatalf("process %d: %v: %s", i, err, process.Stdout)
				}
			}
			if usage, err := open(t, dir, fsys.Options{}).Usage(); err != nil || usage.Files != writerCount*filesEach {
				t.Errorf("%d files, %v; want %d", usage.Files, err, writerCount*filesEach)
			}
		})
	}
}
