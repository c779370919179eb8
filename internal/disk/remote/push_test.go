package remote

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
	"github.com/seqfs/seqfs/internal/fault"
)

func TestRandomChangesReadAndPullBack(t *testing.T) {
	for seed := range uint64(4) {
		random, m := rand.New(rand.NewPCG(seed, 0)), newModel(byte(seed), 0)
		dest, copied := fastDir(t), filepath.Join(fastDir(t), "copy")
		size := func() int { return random.IntN(1 << random.IntN(21)) }
		for range 25 {
			for range 1 + random.IntN(4) {
				name := fmt.Sprintf("d%d/\xfe e/f%d", random.IntN(2), random.IntN(3))
				switch old := m.files[name]; random.IntN(12) {
				case 0:
					m.compact(size())
				case 1:
					delete(m.files, name)
				case 2, 3:
					m.files[name] = m.bytes(size())
				case 4:
					m.files[name] = append(old, make([]byte, size())...)
				case 5:
					copy(old[random.IntN(len(old)+1):], m.bytes(10))
				case 6:
					m.files[name] = bytes.Clone(m.files[logName])
				default:
					m.grow(size())
				}
			}
			must(tryPush(t, m, dest, PushOptions{}))(t)
			wantPushed(t, dest, m)
			if again := push(t, m, dest); again.Changed || again.SentBytes != 0 {
				t.Fatalf("seed %d: a second push did something: %+v", seed, again)
			}
			if random.IntN(2) == 0 {
				must(Pull(t.Context(), dest, targetAt(copied), PullOptions{}))(t)
				wantTree(t, copied, m)
			}
		}
	}
}

func TestSmallPushesStaySmall(t *testing.T) {
	m, dest := newModel(1, 6<<20), fastDir(t)
	pusher := must(NewPusher(dest, PushOptions{}))(t)
	must(pusher.Push(t.Context(), m.take))(t)
	const pushes = 2000
	for i := range pushes {
		m.grow(2000)
		if report := must(pusher.Push(t.Context(), m.take))(t); report.SentBytes > 512<<10 {
			t.Fatalf("push %d sent %d bytes", i, report.SentBytes)
		}
	}
	wantPushed(t, dest, m)
	sizes, total := stored(t, dest)
	if head := sizes[filepath.Join(dest, headKey)]; head > 4096 || len(sizes) > 30 || total > int64(len(m.files[logName]))*11/10 {
		t.Errorf("after %d pushes the head has %d bytes, and there are %d objects of %d bytes", pushes, head, len(sizes), total)
	}
}

func TestLargeIndexWaitsForAPushThatIsNotSmall(t *testing.T) {
	m, dest := newModel(1, 100<<10), fastDir(t)
	m.files["0.run"] = m.bytes(2 << 20)
	push(t, m, dest)
	merge := func(n int) {
		delete(m.files, fmt.Sprint(n-1, ".run"))
		m.files[fmt.Sprint(n, ".run")] = m.bytes(2 << 20)
	}
	shown := m.clone()
	merge(1)
	for i := range behindLimit / smallPush {
		m.grow(smallPush)
		if report := push(t, m, dest); report.SentBytes > 600<<10 {
			t.Fatalf("small push %d sent %d bytes", i, report.SentBytes)
		}
	}
	shown.files[logName] = m.files[logName]
	wantPushed(t, dest, shown)
	for n, growth := range []int{1, 0, smallPush + 1} { // too far behind, idle, large
		merge(n + 2)
		m.grow(growth)
		push(t, m, dest)
		wantPushed(t, dest, m)
	}
}

func TestOneChangeAmongManyFilesSendsLittle(t *testing.T) {
	m, dest := newModel(2, 0), fastDir(t)
	for i := range 20000 {
		m.files[fmt.Sprintf("%02d/%05d.grib", i/500, i)] = m.bytes(50)
	}
	m.files["table"] = m.bytes(4 << 20)
	if first := push(t, m, dest); first.SentObjects > 400 {
		t.Errorf("the first push made %d objects", first.SentObjects)
	}
	m.files["07/new"] = m.bytes(50)
	m.files["table"][2<<20]++
	if report := push(t, m, dest); report.SentBytes > 300<<10 {
		t.Errorf("sent %d bytes", report.SentBytes)
	}
	wantPushed(t, dest, m)
}

func TestHeadOfATerabyteIsSmall(t *testing.T) {
	const size = 1 << 40
	huge := &file{entry: entry{name: logName, size: size}}
	for start := int64(0); start < size; start += objectSize {
		hash := digestOf(fmt.Append(nil, start))
		huge.extents = append(huge.extents, extent{start: start, length: objectSize, hash: hash, object: &object{generation: 1, hash: hash, size: objectSize}})
	}
	to := must(bucket.Open(fastDir(t), bucket.Options{}))(t)
	out := newPacker(t.Context(), to, 1)
	out.progress = func(int64) {}
	root, err := writeCatalog([]*file{huge}, nil, map[digest]object{}, out)
	check(t, out.finish(err))
	top := &head{Generation: 1, Root: root.encode(), root: root}
	before := to.Traffic()
	found := must((&catalog{top, newPageCache(newBlockReader(to, nil))}).extentAt(t.Context(), logName, size/3))(t)
	if found.hash != huge.extents[size/3/objectSize].hash {
		t.Errorf("found the extent at %d", found.start)
	}
	if cost := to.Traffic(); len(top.encode()) > 12<<10 || cost.Requests-before.Requests > 4 || cost.Received > 200<<10 {
		t.Errorf("the head has %d bytes, and a look-up cost %d requests and %d bytes", len(top.encode()), cost.Requests-before.Requests, cost.Received)
	}
}

func TestPushRefusesToLoseData(t *testing.T) {
	for name, prepare := range map[string]func(t *testing.T, m *model, dest string) (pushing *model, forcible bool){
		"another store": func(*testing.T, *model, string) (*model, bool) { return newModel(9, 10), false },
		"an older copy": func(t *testing.T, m *model, dest string) (*model, bool) {
			older := m.clone()
			m.grow(10)
			push(t, m, dest)
			return older, true
		},
		"a copy that went its own way": func(t *testing.T, m *model, dest string) (*model, bool) {
			other := m.clone()
			other.grow(500)
			m.grow(10)
			push(t, m, dest)
			return other, true
		},
		"a copy from before a compaction": func(t *testing.T, m *model, dest string) (*model, bool) {
			older := m.clone()
			m.compact(10)
			push(t, m, dest)
			return older, true
		},
		"a lost head": func(t *testing.T, m *model, dest string) (*model, bool) {
			check(t, os.Remove(filepath.Join(dest, headKey)))
			return m, false
		},
		"someone's files": func(t *testing.T, m *model, dest string) (*model, bool) {
			check(t, errors.Join(os.RemoveAll(dest), os.Mkdir(dest, 0o700), os.WriteFile(filepath.Join(dest, "notes"), nil, 0o600)))
			return m, false
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, dest := newModel(3, 1000), fastDir(t)
			push(t, m, dest)
			pushing, forcible := prepare(t, m, dest)
			before, _ := stored(t, dest)
			if _, err := tryPush(t, pushing, dest, PushOptions{}); !errors.Is(err, ErrRefused) {
				t.Fatalf("push = %v, want a refusal", err)
			}
			if after, _ := stored(t, dest); !maps.Equal(before, after) {
				t.Error("the refused push changed the destination")
			}
			if _, err := tryPush(t, pushing, dest, PushOptions{Force: true}); (err == nil) != forcible {
				t.Fatalf("forced push = %v", err)
			} else if forcible {
				wantPushed(t, dest, pushing)
			}
		})
	}
}

func TestObsoleteObjectsOutliveTheGracePeriodOnly(t *testing.T) {
	m, dest := newModel(4, 5<<20), fastDir(t)
	age := func() {
		for _, name := range must(filepath.Glob(filepath.Join(dest, "*/*")))(t) {
			check(t, os.Chtimes(name, time.Time{}, time.Now().Add(-2*time.Hour)))
		}
	}
	push(t, m, dest)
	age() // how old an object is says nothing of how long it has been obsolete
	old := largestObject(t, dest)
	m.compact(1000)
	for range 2 {
		push(t, m, dest)
		must(os.Stat(old))(t)
	}
	age()
	dry := must(tryPush(t, m, dest, PushOptions{Grace: time.Hour, DryRun: true}))(t)
	must(os.Stat(old))(t)
	real := push(t, m, dest)
	if _, total := stored(t, dest); real.RemovedBytes < 5<<20 || dry.RemovedBytes != real.RemovedBytes || total > 20<<10 {
		t.Errorf("removed %d bytes, the dry run said %d, and %d are left", real.RemovedBytes, dry.RemovedBytes, total)
	}
	wantPushed(t, dest, m)
}

func TestDeletedFilesLeaveSharedObjects(t *testing.T) {
	m, dest := newModel(5, 0), fastDir(t)
	m.files["gone"], m.files["stays"] = m.bytes(3<<20), m.bytes(1<<20)
	push(t, m, dest)
	delete(m.files, "gone")
	must(tryPush(t, m, dest, PushOptions{}))(t)
	if _, total := stored(t, dest); total > 1100<<10 {
		t.Errorf("%d bytes are stored for a store of 1 MiB", total)
	}
	wantPushed(t, dest, m)
}

func TestDryRunSendsNothing(t *testing.T) {
	m, dest := newModel(6, 1<<20), filepath.Join(t.TempDir(), "dest")
	dry := must(tryPush(t, m, dest, PushOptions{DryRun: true}))(t)
	if _, err := os.Stat(dest); err == nil {
		t.Error("the dry run made the destination")
	}
	// The head's time may print a few digits longer or shorter.
	if real := push(t, m, dest); max(dry.SentBytes-real.SentBytes, real.SentBytes-dry.SentBytes) > 10 || dry.SentObjects != real.SentObjects {
		t.Errorf("the dry run said %+v, the push %+v", dry, real)
	}
}

func TestUntouchedFilesAreNotRead(t *testing.T) {
	m, dest, opened := newModel(7, 0), fastDir(t), map[string]int{}
	m.files["fresh"] = m.bytes(10)
	times := map[string]time.Time{"index": time.Now().Add(-time.Hour), "fresh": time.Now().Add(time.Hour)}
	take := func() (Local, error) {
		local, err := m.take()
		for i, part := range local.Parts {
			local.Parts[i].ModTime = times[part.Name]
			local.Parts[i].Open = func() (disk.ReaderAtCloser, error) { opened[part.Name]++; return part.Open() }
		}
		return local, err
	}
	for range 2 {
		m.files["fresh"][0]++ // within one tick of the clock
		must(must(NewPusher(dest, PushOptions{}))(t).Push(context.Background(), take))(t)
	}
	if opened["index"] != 1 {
		t.Errorf("the untouched file was opened %d times", opened["index"])
	}
	wantPushed(t, dest, m)
}

func TestDamageIsAnErrorAndVerifyMendsIt(t *testing.T) {
	for name, spoil := range map[string]func(t *testing.T, name string){
		"flipped": func(t *testing.T, name string) { flipByte(t, name, 9) },
		"short":   func(t *testing.T, name string) { check(t, os.Truncate(name, must(os.Stat(name))(t).Size()-1)) },
		"empty":   func(t *testing.T, name string) { check(t, os.Truncate(name, 0)) },
		"missing": func(t *testing.T, name string) { check(t, os.Remove(name)) },
	} {
		t.Run(name, func(t *testing.T) {
			m := newModel(8, 200<<10)
			for i := range 150 { // enough for the catalog to need pages
				m.files[fmt.Sprint("file", i)] = m.bytes(10)
			}
			for victim, count := 0, 1; victim < count; victim++ {
				dest := fastDir(t)
				push(t, m, dest)
				objects := must(filepath.Glob(filepath.Join(dest, objectPrefix, "*")))(t)
				count = len(objects)
				spoil(t, objects[victim])
				root, detach := attach(t, dest, Options{})
				_, readErr := readTree(root)
				detach()
				_, pullErr := Pull(t.Context(), dest, targetAt(filepath.Join(fastDir(t), "copy")), PullOptions{})
				for _, err := range []error{readErr, pullErr} {
					if err == nil || errors.Is(err, os.ErrNotExist) || !strings.Contains(err.Error(), filepath.Base(objects[victim])) {
						t.Fatalf("got %v, want an error that names the object", err)
					}
				}
				must(tryPush(t, m, dest, PushOptions{Verify: true}))(t)
				wantPushed(t, dest, m)
			}
		})
	}
}

func TestEveryByteOfTheHeadIsChecked(t *testing.T) {
	dest := fastDir(t)
	push(t, newModel(9, 10), dest)
	sound := must(os.ReadFile(filepath.Join(dest, headKey)))(t)
	for i := range sound {
		flipped := bytes.Clone(sound)
		flipped[i] ^= 1
		for _, spoiled := range [][]byte{flipped, sound[:i]} {
			if _, err := decodeHead("head", spoiled); !errors.Is(err, fault.ErrDamaged) {
				t.Fatalf("byte %d: %v", i, err)
			}
		}
	}
	if _, err := decodeHead("head", []byte("seqfs head 2\nanything")); !errors.Is(err, fault.ErrNewer) {
		t.Errorf("a newer head gives %v", err)
	}
}

func FuzzCatalog(f *testing.F) {
	small := &file{entry: entry{name: "a/b", size: 5}, extents: []extent{{length: 5, object: &object{generation: 1, size: 9}}}}
	leaf := &page{records: []record{small.record(), small.extents[0].record(small.name)}}
	f.Add(leaf.encode())
	f.Add((&page{level: 1, records: []record{{"x", appendObject(nil, object{size: 9})}}}).encode())
	f.Add((&page{records: []record{{entryKey("a/b") + "/../../../c", small.record().value}}}).encode())
	f.Add((&head{Generation: 1, Root: leaf.encode()}).encode())
	pages := newPageCache(newBlockReader(must(bucket.Open(f.TempDir(), bucket.Options{}))(f), nil))
	f.Fuzz(func(t *testing.T, stored []byte) {
		top, err := decodeHead("head", stored)
		if err != nil {
			top, err = decodeHead("head", (&head{Generation: 1, Root: stored}).encode())
		}
		if err != nil {
			return
		}
		all, err := (&catalog{top, pages}).inventory(t.Context())
		if err != nil {
			return
		}
		for name, found := range all.files {
			if !filepath.IsLocal(name) || found.covered() != found.size {
				t.Errorf("accepted %q with %d of %d bytes", name, found.covered(), found.size)
			}
		}
	})
}
