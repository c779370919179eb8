package remote

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
)

// openLog opens a destination without attaching it, so that the test can push there and poll by hand.
func openLog(t *testing.T, dest string, options Options) (*source, disk.File) {
	t.Helper()
	if options.Poll = time.Hour; options.CacheDir == "" {
		options.CacheSize = -1
	}
	s := must(openSource(t.Context(), dest, options))(t)
	t.Cleanup(s.close)
	return s, must(s.OpenFile(s.root+"/"+logName, os.O_RDONLY, 0))(t)
}

func wantContents(t *testing.T, file disk.File, want []byte) {
	t.Helper()
	got := bytes.NewBuffer(make([]byte, 0, len(want)))
	must(io.CopyBuffer(struct{ io.Writer }{got}, io.NewSectionReader(file, 0, 1<<40), make([]byte, 5000)))(t)
	if size := must(file.Stat())(t).Size; !bytes.Equal(got.Bytes(), want) || size != int64(len(want)) {
		t.Fatalf("read %d bytes of a file of %d, which are not the %d wanted", got.Len(), size, len(want))
	}
}

func TestOpenFileFollowsGrowthOnly(t *testing.T) {
	m, dest := newModel(1, 100<<10), fastDir(t)
	push(t, m, dest)
	s, log := openLog(t, dest, Options{})
	index, oldIndex := must(s.OpenFile(s.root+"/index", os.O_RDONLY, 0))(t), m.files["index"]
	identity := func(name string) disk.Identity { return must(s.Stat(s.root + "/" + name))(t).Identity }
	logWas, indexWas := identity(logName), identity("index")

	m.grow(5000)
	push(t, m, dest)
	check(t, s.refresh())
	before := s.blocks.bucket.Traffic()
	if identity(logName) != logWas || must(log.Stat())(t).Identity != logWas || identity("index") == indexWas {
		t.Error("the log that grew must keep its identity, and the index that was replaced must not")
	}
	if s.blocks.bucket.Traffic() != before {
		t.Error("polling made requests")
	}
	wantContents(t, log, m.files[logName])
	wantContents(t, index, oldIndex)

	oldLog := m.files[logName]
	m.compact(10)
	push(t, m, dest)
	check(t, s.refresh())
	if identity(logName) == logWas {
		t.Error("the compacted log kept its identity")
	}
	wantContents(t, log, oldLog)
}

func TestReaderCatchesUpWhenItsObjectsAreGone(t *testing.T) {
	m, dest := newModel(2, 1000), fastDir(t)
	push(t, m, dest)
	_, log := openLog(t, dest, Options{})
	m.grow(10)
	must(tryPush(t, m, dest, PushOptions{}))(t)
	wantContents(t, log, m.files[logName])
}

func TestReaderKeepsItsStoreWhenAnotherTakesThePlace(t *testing.T) {
	dest := fastDir(t)
	push(t, newModel(2, 1000), dest)
	s, log := openLog(t, dest, Options{})
	check(t, os.RemoveAll(dest))
	push(t, newModel(3, 2000), dest)
	if err := s.refresh(); err == nil || must(log.Stat())(t).Size != logHeader+1000 {
		t.Errorf("refresh = %v, and the reader moved on", err)
	}
}

func TestNothingCanBeWritten(t *testing.T) {
	dest := fastDir(t)
	push(t, newModel(3, 0), dest)
	root, _ := attach(t, dest, Options{})
	_, openErr := disk.OpenFile(root+"/log", os.O_RDWR, 0)
	for _, err := range []error{openErr, disk.Remove(root + "/log"), disk.Mkdir(root+"/d", 0o700), disk.Rename(root+"/log", root+"/new")} {
		if !errors.Is(err, syscall.EROFS) {
			t.Errorf("got %v, want EROFS", err)
		}
	}
	if _, err := disk.Stat(root + "/" + headKey); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the head shows among the store's files: %v", err)
	}
}

func TestCostOfReading(t *testing.T) {
	m, dest, cache := newModel(4, 40<<20), t.TempDir(), t.TempDir()
	want := m.files[logName]
	push(t, m, dest)
	cost := func(options Options, read func(disk.File)) bucket.Traffic {
		s, log := openLog(t, dest, options)
		read(log)
		return s.blocks.bucket.Traffic()
	}
	whole := func(log disk.File) { wantContents(t, log, want) }

	scattered := cost(Options{}, func(log disk.File) {
		for offset := int64(len(want) / 2); offset > 4096; offset /= 2 {
			must(log.ReadAt(make([]byte, 4096), offset))(t)
		}
	})
	if scattered.Received > 2<<20 {
		t.Errorf("a binary search cost %+v", scattered)
	}
	listing := cost(Options{}, func(log disk.File) {
		for offset := 0; offset < len(want)-256; offset += 30_000 {
			must(log.ReadAt(make([]byte, 256), int64(offset)))(t)
		}
	})
	if listing.Requests > 30 {
		t.Errorf("reading each record's head cost %+v", listing)
	}
	if cold := cost(Options{CacheDir: cache}, whole); cold.Requests > 30 || cold.Received > 41<<20 {
		t.Errorf("reading in order cost %+v", cold)
	}
	if warm := cost(Options{CacheDir: cache}, whole); warm.Requests != 1 {
		t.Errorf("reading from the cache cost %+v, want only the head", warm)
	}
	flipByte(t, largestObject(t, cache), 1<<20)
	if mended := cost(Options{CacheDir: cache}, whole); mended.Requests == 1 {
		t.Error("a damaged block of the cache was not fetched again")
	}

	const limit = 10 << 20
	check(t, os.WriteFile(filepath.Join(cache, "not ours"), nil, 0o600))
	check(t, os.Remove(largestObject(t, cache)))
	cost(Options{CacheDir: cache, CacheSize: limit}, whole)
	var used int64
	for _, entry := range must(os.ReadDir(cache))(t) {
		if info, err := entry.Info(); err == nil {
			used += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
	}
	if _, err := os.Stat(filepath.Join(cache, "not ours")); used > limit || used == 0 || err != nil {
		t.Errorf("the cache holds %d bytes, with a limit of %d; another's file: %v", used, limit, err)
	}
}

func TestConcurrentReadersWhilePushesArrive(t *testing.T) {
	m, dest := newModel(5, 3<<20), fastDir(t)
	push(t, m, dest)
	want := bytes.Clone(m.files[logName])
	s, log := openLog(t, dest, Options{CacheDir: t.TempDir(), CacheSize: 1 << 20})
	var readers sync.WaitGroup
	for seed := range uint64(4) {
		readers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 1))
			for range 300 {
				offset := logHeader + random.IntN(len(want)-logHeader)
				got := make([]byte, min(random.IntN(200<<10), len(want)-offset))
				if _, err := log.ReadAt(got, int64(offset)); err != nil || !bytes.Equal(got, want[offset:][:len(got)]) {
					t.Errorf("%d bytes at %d are wrong: %v", len(got), offset, err)
					return
				}
			}
		})
	}
	for range 10 {
		m.grow(3000)
		push(t, m, dest)
		check(t, s.refresh())
	}
	readers.Wait()
}
