package remote_test

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/internal/testkit/s3test"
)

func TestEveryKindIsPushedMountedAndPulled(t *testing.T) {
	t.Parallel()
	for _, k := range kinds {
		t.Run(k.name, func(t *testing.T) {
			s := newSite(t, k)
			s.add(200, 500)
			large := s.add(3, mib)
			s.push("")
			m := s.mount()
			s.wantFiles(m.Dir)
			if err := os.WriteFile(m.Path("other"), nil, 0o644); !errors.Is(err, syscall.EROFS) {
				t.Errorf("writing to the mount: %v, want EROFS", err)
			}
			s.sh("filesys pull $URL copy; filesys stat $URL; filesys cat $URL " + large + " | cmp - want/" + large)
			if got, want := s.sh("filesys ls $URL | sort"), s.sh("ls want"); got != want {
				t.Errorf("ls printed\n%s\nwant\n%s", got, want)
			}
			if report := s.push(""); report.Changed || report.SentBytes > 0 {
				t.Errorf("a push of nothing new: %+v", report)
			}

			small := s.add(1, 100)
			if sent, _ := s.traffic(func() { s.push("") }); sent >= mib/4 {
				t.Errorf("one small file sent %d bytes", sent)
			}
			s.await(m, small)
			s.wantFiles(m.Dir)
			if _, received := s.traffic(func() { s.sh("filesys pull $URL copy") }); received >= mib/2 {
				t.Errorf("pulling one small file fetched %d bytes", received)
			}
			s.wantStore("copy")

			s.sh(k.compact)
			last := s.add(1, 100)
			s.push("--grace 0")
			s.await(m, last)
			s.wantFiles(m.Dir)
			s.wantStore("$URL")
			s.sh("filesys pull $URL copy")
			s.wantStore("copy")
			if errors := m.Status().Errors; errors > 0 {
				t.Errorf("the mount counted %d errors", errors)
			}
		})
	}
}

func TestMountFollowsChangesAndDeletions(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{hashed, sorted} {
		t.Run(k.name, func(t *testing.T) {
			s := newSite(t, k)
			s.add(3, 100)
			s.push("")
			m := s.mount()
			s.wantFiles(m.Dir)
			s.sh(`rm want/file-00001; filesys rm store file-00001
				head -c 100 /dev/zero | tee want/file-00002 | filesys put store file-00002`)
			s.push("")
			testkit.Eventually(t, "the changes to show", func() bool { return s.command("diff -rq want "+m.Dir).Run() == nil })
		})
	}
}

func (s *site) storedBytes() int {
	size, err := strconv.Atoi(strings.Fields(s.sh("du -sb " + s.objects))[0])
	s.check(err)
	return size
}

func TestCompactedObjectsStayForTheGracePeriod(t *testing.T) {
	s := newSite(t, hashed)
	gone := s.add(1, 4*mib)
	kept := s.add(1, mib)
	s.push("")
	behind := s.mount("--poll", "1h")
	following := s.mount()
	held, err := os.Open(following.Path(kept))
	s.check(err)
	defer held.Close()

	s.sh("filesys rm store " + gone + "; filesys compact store")
	added := s.add(1, 100)
	if report := s.push(""); report.RemovedObjects > 0 || s.storedBytes() < 6*mib {
		t.Errorf("within the grace period, %d bytes are left after %+v", s.storedBytes(), report)
	}
	s.sh("cmp want/" + gone + " " + behind.Path(gone) + "; rm want/" + gone)
	s.await(following, added)

	testkit.Eventually(t, "a short grace period to end", func() bool {
		return !s.push("--grace 1ms").Changed && s.storedBytes() < 2*mib
	})
	want, err := os.ReadFile(filepath.Join(s.dir, "want", kept))
	s.check(err)
	if got, err := io.ReadAll(held); err != nil || !bytes.Equal(got, want) {
		t.Errorf("a file held open across the compaction gave %d bytes: %v", len(got), err)
	}
	s.wantFiles(following.Dir)
}

func TestFollowBesideAWriter(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{hashed, sorted} {
		t.Run(k.name, func(t *testing.T) {
			s := newSite(t, k)
			writer := testkit.Mount(t, filepath.Join(s.dir, "store"))
			s.push("")
			reader := s.mount()
			pusher := s.start("filesys push --follow --interval 10ms --outage 100ms store $URL")
			for round := range 4 {
				last := s.write(writer.Dir, 100, 3000)
				switch round {
				case 1:
					s.sh(k.compact)
				case 2: // an outage outlasts the pusher's retries, but not the pusher
					var failed atomic.Int64
					s.Inject(func(r *http.Request) s3test.Fault {
						if r.Method == http.MethodPut && failed.Add(1) < 12 {
							return s3test.Break
						}
						return s3test.None
					})
					last = s.write(writer.Dir, 1, 3000)
				}
				// Whatever moment was pushed last, it is a sound store.
				s.sh("filesys pull $URL copy; filesys check --accurate copy")
				s.await(reader, last)
			}
			testkit.Eventually(t, "all contents to show", func() bool { return s.command("diff -rq want "+reader.Dir).Run() == nil })
			s.check(pusher.Process.Signal(syscall.SIGTERM))
			s.check(pusher.Wait())
			s.wantStore("$URL")
		})
	}
}

func TestPushKilledAtEachRequestLeavesAWholeHead(t *testing.T) {
	s := newSite(t, hashed)
	s.add(10, 1000)
	s.push("")
	before := s.sh("filesys ls store")
	s.sh("cp -a " + s.objects + " first; filesys rm store file-00001; rm want/file-00001; filesys compact store")
	s.add(1, 9*mib)
	after := s.sh("filesys ls store")

	seen := map[string]int{}
	for step := int64(1); ; step++ {
		s.sh("rm -r " + s.objects + "; cp -a first " + s.objects)
		var requests atomic.Int64
		victim, killed := make(chan *os.Process, 1), make(chan struct{})
		s.Inject(func(*http.Request) s3test.Fault {
			if n := requests.Add(1); n == step {
				_ = (<-victim).Kill() // it waits for this answer, so it is there
				close(killed)
			} else if n > step {
				<-killed
			}
			if requests.Load() >= step {
				return s3test.Drop
			}
			return s3test.None
		})
		pusher := s.start("filesys push --grace 0 store $URL")
		victim <- pusher.Process
		finished := pusher.Wait() == nil
		s.Inject(nil)
		if !finished && requests.Load() < step {
			t.Fatalf("the push failed by itself before request %d", step)
		}
		seen[s.sh("filesys check --accurate $URL >&2; filesys ls --cache-size 0 $URL")]++
		if finished {
			break
		}
		s.push("--grace 0")
		s.sh("filesys cat --cache-size 0 $URL file-00011 | cmp - want/file-00011")
	}
	if len(seen) != 2 || seen[before] < 3 || seen[after] < 3 {
		t.Errorf("the killed pushes left %v", seen)
	}
}

func TestOtherStoresAndStaleCopiesAreRefused(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{hashed, sorted, bundles} {
		t.Run(k.name, func(t *testing.T) {
			s := newSite(t, k)
			s.add(1, 100)
			s.push("")
			s.sh("filesys pull $URL stale; mkdir -p other/new; cd other; cp ../want/* new; " + k.create + "; " + k.add)
			s.add(1, 100)
			s.push("")
			s.fails("filesys push --force other/store $URL", "different store")
			s.fails("filesys pull --force $URL other/store", "is not the store at")
			if k != bundles { // where a missing file looks like a deleted one
				s.fails("filesys push stale $URL", "lacks")
				s.sh(k.compact)
				s.push("")
				s.fails("filesys push stale $URL", "lacks")
			}
			s.wantStore("$URL")
		})
	}
}

func TestRestoredStoreTakesOver(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{hashed, sorted, bundles} {
		t.Run(k.name, func(t *testing.T) {
			s := newSite(t, k)
			s.add(2, mib)
			s.push("")
			s.sh("rm -r store; filesys pull $URL store")
			s.add(1, 100)
			if report := s.push(""); report.SentBytes >= mib/4 {
				t.Errorf("the first push of the restored store: %+v", report)
			}
			s.wantStore("$URL")
			if k != bundles {
				s.add(1, 100)
				s.fails("filesys pull $URL store", "--force")
				s.wantStore("store")
			}
		})
	}
}

func TestLiveWritersLogIsNotFetchedWhole(t *testing.T) {
	s := newSite(t, hashed)
	writer := testkit.Mount(t, filepath.Join(s.dir, "store"), "--sync-interval", "200ms")
	last := s.write(writer.Dir, 500, 32<<10)
	testkit.Eventually(t, "a first read to fetch less than the log", func() bool {
		s.push("")
		_, received := s.traffic(func() { s.sh("filesys cat --cache-size 0 $URL " + last + " | cmp - want/" + last) })
		return received < 6*mib
	})
}

func TestSmallFileStaysSmallWhenTheIndexIsRewritten(t *testing.T) {
	s := newSite(t, hashed)
	s.sh(`mkdir new; (cd new; seq -f %0200g 6000 | xargs touch); filesys import store new; rm -r new`)
	s.push("")
	s.sh("filesys reindex store")
	small := s.add(1, 100)
	if sent, _ := s.traffic(func() { s.push("") }); sent >= mib {
		t.Errorf("one small file sent %d bytes", sent)
	}
	s.sh("filesys pull $URL copy; filesys check --accurate copy; filesys cat $URL " + small + " | cmp - want/" + small)
	if report := s.push(""); report.SentBytes < mib {
		t.Errorf("the next push should bring the index: %+v", report)
	}
	s.sh("filesys pull $URL copy; diff -r store/fs.dir copy/fs.dir")
}
