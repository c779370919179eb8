package mount_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/fsys"
	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/internal/timespec"
)

// collector gathers what a reader has seen.
type collector struct {
	mutex sync.Mutex
	lines []string
}

func (c *collector) add(line string) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.lines = append(c.lines, line)
}

func (c *collector) expect(t *testing.T, reader string, want ...string) {
	t.Helper()
	var got []string
	testkit.Eventually(t, reader, func() bool {
		c.mutex.Lock()
		defer c.mutex.Unlock()
		got = c.lines
		return len(got) >= len(want) || t.Failed()
	})
	expectSameLines(t, reader, got, want)
}

// collect starts a command that runs until the test ends.
func collect(t *testing.T, command *exec.Cmd) *collector {
	output, err := command.StdoutPipe()
	must(t, err)
	must(t, command.Start())
	t.Cleanup(func() { _, _ = command.Process.Kill(), command.Wait() })
	seen := &collector{}
	go func() {
		for lines := bufio.NewScanner(output); lines.Scan(); {
			seen.add(lines.Text())
		}
	}()
	return seen
}

func TestReadOnlyMountFollowsTheWriter(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"hashed", "append"} {
		t.Run(kind, func(t *testing.T) {
			writer := mountNew(t, kind)
			shell(t, writer.Dir, `mkdir dir; echo 1 >dir/a; echo 2 >b; ln -s b link; echo 3 >last; sync .`)
			reader := testkit.Mount(t, writer.Store, "--ro")
			shell(t, reader.Dir, `refused "Read-only" touch b; refused "Read-only" rm b`)
			changes := []string{
				`echo new >new`, `echo grown >>new`, `rm b`, `mv new dir/new`, `echo replaced >tmp; mv tmp dir/a`, `chmod 600 last`,
				`ln -sf last link`, `mv dir moved`, `filesys compact "$1"; echo new >new`, `rm -r moved; mkdir moved`,
			}
			if kind == "hashed" {
				changes = append(changes, `touch -r last tmp; echo 4 1<>last; touch -r tmp last`, `truncate -s 1 new`)
			}
			for _, change := range changes {
				// The kernel now has all there is in its cache, and knows what is missing.
				identity(t, reader.Dir)
				for _, name := range []string{"new", "moved", "dir/new"} {
					_, _ = os.Stat(reader.Path(name))
				}
				shell(t, writer.Dir, change, writer.Store)
				want := strings.Join(identity(t, writer.Dir), "\n")
				testkit.Eventually(t, "the reader to show: "+change, func() bool {
					got, err := tryDescribeTree(reader.Dir, identifying)
					return err == nil && strings.Join(got, "\n") == want
				})
			}
			expect(t, "errors met by the reader", reader.Status().Errors, 0)
		})
	}
}

func TestTailFollowsOnAReadOnlyMount(t *testing.T) {
	t.Parallel()
	writer := mountNew(t, "append")
	shell(t, writer.Dir, `echo 0 >log; sync log`)
	reader := testkit.Mount(t, writer.Store, "--ro")
	seen := collect(t, testkit.Tool(t, "tail", "-f", "-s", "0.05", reader.Path("log")))
	want := []string{"0"}
	for _, line := range []string{"1", "2", "3"} {
		seen.expect(t, "tail -f", want...)
		shell(t, writer.Dir, `(($1 != 2)) || filesys compact "$2"; echo $1 >>log`, line, writer.Store)
		want = append(want, line)
	}
	seen.expect(t, "tail -f", want...)
}

func TestReadOnlyMountKeepsNoWriterOut(t *testing.T) {
	t.Parallel()
	store := filepath.Join(t.TempDir(), "store")
	testkit.Run(t, "filesys", "create", store)
	reader := testkit.Mount(t, store, "--ro")
	for i, job := range []string{"compact", "reindex", "repair"} {
		shell(t, "/", `echo $2 | filesys put "$1" $2; filesys $2 "$1"; echo $3 | filesys put "$1" last`, store, job, strconv.Itoa(i))
		testkit.Eventually(t, "the reader to carry on after "+job, func() bool {
			text, _ := os.ReadFile(reader.Path("last"))
			return string(text) == fmt.Sprintln(i)
		})
		expect(t, "a file from before", read(t, reader.Path(job)), job+"\n")
	}
}

func TestWriterAndThreeReaders(t *testing.T) {
	t.Parallel()
	const files = 1500
	store := filepath.Join(t.TempDir(), "store")
	writer, err := fsys.Create(store, fsys.Options{AppendOnly: true})
	must(t, err)
	defer writer.Close()
	names := make([]string, files)
	for number := range names {
		names[number] = strconv.Itoa(number)
	}
	whole := func(seen *collector, name string, contents []byte) {
		if number, _ := strconv.Atoi(name); string(contents) != string(numbered(number)) {
			t.Errorf("file %s was seen with %d bytes, not as written", name, len(contents))
		}
		seen.add(name)
	}

	byCommand := collect(t, testkit.Command(t, "filesys", "ls", "--since", "@1", "--follow", store))
	mount, byLibrary, byMount := testkit.Mount(t, store, "--ro"), &collector{}, &collector{}
	library, err := fsys.Open(store, fsys.Options{ReadOnly: true})
	must(t, err)
	defer library.Close()
	var readers sync.WaitGroup
	defer readers.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	readers.Go(func() {
		err := library.Follow(ctx, time.Time{}, func(item fsys.Item) error {
			contents, err := item.AppendContents(nil)
			whole(byLibrary, item.Path(), contents)
			return err
		})
		if ctx.Err() == nil {
			t.Errorf("the library stopped following: %v", err)
		}
	})
	readers.Go(func() {
		for number := 0; number < files && ctx.Err() == nil; {
			if contents, err := os.ReadFile(mount.Path(names[number])); errors.Is(err, os.ErrNotExist) {
				time.Sleep(time.Millisecond)
			} else {
				whole(byMount, names[number], contents)
				number++
			}
		}
	})

	compaction := testkit.Command(t, "filesys", "compact", store)
	for number, name := range names {
		must(t, writer.WriteFile(name, numbered(number), 0o644))
		switch number {
		case files / 3:
			byMount.expect(t, "the mount", names[:number+1]...)
			must(t, compaction.Start())
		case 2 * files / 3:
			must(t, compaction.Wait())
		}
		time.Sleep(500 * time.Microsecond)
	}
	byLibrary.expect(t, "the library", names...)
	byCommand.expect(t, "ls --follow", names...)
	byMount.expect(t, "the mount", names...)
}

func TestMountOfThePast(t *testing.T) {
	t.Parallel()
	source := sampleTree(t)
	for _, kind := range []string{"hashed", "append"} {
		t.Run(kind, func(t *testing.T) {
			m := mountNew(t, kind)
			var times []string
			var trees [][]string
			for _, change := range []string{`cp -a "$1/." .`, `echo 1 >log; mv a b; rm large`, `echo 2 >>log; chmod 600 empty`, `rm -rf ./*`} {
				shell(t, m.Dir, change+"; sync .", source)
				times, trees = append(times, timespec.Format(time.Now())), append(trees, identity(t, m.Dir))
			}
			testkit.Run(t, "filesys", "compact", "--keep", "1h", m.Store)
			for i, at := range times {
				past := testkit.Mount(t, m.Store, "--at", at)
				expectSameLines(t, "the tree at "+at, identity(t, past.Dir), trees[i])
				expectErrno(t, "writing to the past", os.Mkdir(past.Path("new"), 0o755), syscall.EROFS)
			}

			past := testkit.Mount(t, m.Store, "-o", "at="+times[0])
			shell(t, m.Dir, `filesys compact "$1"; cp -a "$2/." .`, m.Store, past.Dir)
			expectSameLines(t, "the tree brought back", manifest(t, m.Dir), manifest(t, source))
			shell(t, scratch(t), `mkdir mnt; refused "$(date +%F)" seqfs mount --at 2001-01-01 "$1" mnt; refused history seqfs mount --at "$2" "$1" mnt`,
				m.Store, times[0])
		})
	}
}
