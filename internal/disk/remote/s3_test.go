package remote

import (
	"context"
	"errors"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/internal/testkit/s3test"
)

func startS3(t *testing.T) (proxy *s3test.Proxy, url, dir string) {
	proxy = s3test.Start(t)
	proxy.Use(t)
	url, dir = proxy.Place("some prefix/a+b%20é")
	return proxy, url, dir
}

func TestPassingFaultsAreRiddenOut(t *testing.T) {
	proxy, url, _ := startS3(t)
	m, dir := newModel(1, 100<<10), fastDir(t)
	for _, fault := range []s3test.Fault{s3test.Throttle, s3test.Break, s3test.Drop, s3test.LoseAnswer, s3test.Cut, s3test.Flip} {
		var seen sync.Map
		proxy.Inject(func(r *http.Request) s3test.Fault { // every request fails every other time
			if _, again := seen.LoadAndDelete(r.Method + r.RequestURI); again {
				return s3test.None
			}
			seen.Store(r.Method+r.RequestURI, true)
			return fault
		})
		m.grow(1000)
		must(tryPush(t, m, url, PushOptions{Options: Options{Warn: func(err error) { t.Errorf("fault %d: %v", fault, err) }}}))(t)
		if fault != s3test.Flip { // two flips in a row on one block are damage
			wantPushed(t, url, m)
		}
		seen.Clear()
		pull(t, url, dir)
		wantTree(t, dir, m)
	}
}

func TestBlockDamagedOnTheWayIsFetchedAgain(t *testing.T) {
	proxy, url, _ := startS3(t)
	m := newModel(1, 300<<10)
	push(t, m, url)
	_, log := openLog(t, url, Options{})
	var flipped atomic.Bool
	proxy.Inject(func(*http.Request) s3test.Fault {
		if flipped.Swap(true) {
			return s3test.None
		}
		return s3test.Flip
	})
	wantContents(t, log, m.files[logName])
}

func TestOutageIsEIOAndPasses(t *testing.T) {
	proxy, url, _ := startS3(t)
	m := newModel(2, 1000)
	push(t, m, url)
	for _, fault := range []s3test.Fault{s3test.Throttle, s3test.Drop, s3test.Hang} {
		s, log := openLog(t, url, Options{Outage: 500 * time.Millisecond})
		proxy.Inject(s3test.Always(fault))
		before := proxy.Requests.Load()
		if _, err := log.ReadAt(make([]byte, 10), 0); !errors.Is(err, syscall.EIO) || !strings.Contains(err.Error(), "gave up after 500ms") {
			t.Errorf("fault %d: read = %v, want EIO", fault, err)
		}
		if tries := proxy.Requests.Load() - before; tries > 12 {
			t.Errorf("fault %d: %d tries are no back-off", fault, tries)
		}
		must(s.Stat(s.root + "/index"))(t)
		proxy.Inject(nil)
		testkit.Eventually(t, "a read works again", func() bool {
			_, err := log.ReadAt(make([]byte, 10), 0)
			return err == nil
		})
		wantContents(t, log, m.files[logName])
	}
}

func TestInterruptedPushResumes(t *testing.T) {
	proxy, url, _ := startS3(t)
	m := newModel(3, 17<<20)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	proxy.Inject(func(r *http.Request) s3test.Fault {
		if r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, headKey) {
			interrupt()
			return s3test.Break
		}
		return s3test.None
	})
	if _, err := must(NewPusher(url, PushOptions{}))(t).Push(ctx, m.take); !errors.Is(err, context.Canceled) {
		t.Fatalf("push = %v", err)
	}
	proxy.Inject(nil)
	m.grow(1000) // the writer has gone on
	before := proxy.Sent.Load()
	if report := push(t, m, url); report.ResumedBytes < 15<<20 || proxy.Sent.Load()-before > 2<<20 {
		t.Errorf("the second push sent %d bytes: %+v", proxy.Sent.Load()-before, report)
	}
	wantPushed(t, url, m)
}

func TestConcurrentPushersKeepTheHeadWhole(t *testing.T) {
	_, url, _ := startS3(t)
	for _, dest := range []string{url, fastDir(t)} {
		var mu sync.Mutex
		var pushers sync.WaitGroup
		m := newModel(4, 1000)
		take := func() (Local, error) {
			mu.Lock()
			defer mu.Unlock()
			m.grow(100)
			return m.clone().take()
		}
		for range 3 {
			// Without a grace period, each also removes objects under the others' feet.
			pusher := must(NewPusher(dest, PushOptions{}))(t)
			pushers.Go(func() {
				defer pusher.Close()
				for range 8 {
					if _, err := pusher.Push(t.Context(), take); err != nil {
						t.Error(err)
					}
				}
			})
		}
		pushers.Wait()
		if report := must(tryPush(t, m, dest, PushOptions{Verify: true}))(t); report.DamagedObjects != 0 || report.Generation < 24 {
			t.Errorf("after 24 pushes: %+v", report)
		}
		wantPushed(t, dest, m)
	}
}

func TestOfTwoStoresRacingForOnePlaceOneWins(t *testing.T) {
	proxy, url, _ := startS3(t)
	winner, loser := newModel(5, 1000), newModel(6, 1000)
	var raced atomic.Bool
	proxy.Inject(func(r *http.Request) s3test.Fault {
		if r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, headKey) && !raced.Swap(true) {
			if _, err := tryPush(t, winner, url, PushOptions{}); err != nil {
				t.Error(err)
			}
		}
		return s3test.None
	})
	if _, err := tryPush(t, loser, url, PushOptions{}); !errors.Is(err, ErrRefused) {
		t.Errorf("the slower push = %v, want a refusal", err)
	}
	wantPushed(t, url, winner)
}

func TestServerWithoutConditionalWritesIsNamed(t *testing.T) {
	proxy, url, _ := startS3(t)
	proxy.Inject(s3test.Always(s3test.Unconditional))
	var warning error
	must(tryPush(t, newModel(7, 0), url, PushOptions{Options: Options{Warn: func(err error) { warning = err }}}))(t)
	if warning == nil || !strings.Contains(warning.Error(), "conditional writes") {
		t.Errorf("warning = %v", warning)
	}
}

func TestPlainObject(t *testing.T) {
	proxy, _, _ := startS3(t)
	url, _ := proxy.Place("plain.bundle")
	to := must(Options{}.open("s3://" + s3test.Bucket))(t)
	m := newModel(8, 9<<20)
	check(t, to.Put(t.Context(), "plain.bundle", m.files[logName]))
	root, _ := attach(t, url, Options{CacheDir: t.TempDir(), Poll: 20 * time.Millisecond})
	untouched := must(disk.Open(root))(t)
	must(untouched.ReadAt(make([]byte, 10), 0))(t)

	m.compact(9 << 20)
	check(t, to.Put(t.Context(), "plain.bundle", m.files[logName]))
	testkit.Eventually(t, "the new version shows", func() bool {
		return must(disk.Stat(root))(t).Identity != must(untouched.Stat())(t).Identity
	})
	wantContents(t, must(disk.Open(root))(t), m.files[logName])
	if _, err := untouched.ReadAt(make([]byte, 10), 5<<20); !errors.Is(err, syscall.EIO) {
		t.Errorf("a read of the version that is gone = %v, want EIO", err)
	}
	if _, _, err := Attach(t.Context(), url+".missing", Options{}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("attaching nothing = %v", err)
	}
}
