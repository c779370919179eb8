package kvseq_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	. "github.com/seqfs/seqfs/internal/container/containertest"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/kvseq"
	"github.com/seqfs/seqfs/superblock"
	"github.com/seqfs/seqfs/tree"
)

func open(t Failer, path string, options kvseq.Options) *kvseq.File {
	t.Helper()
	file, err := kvseq.Open(path, options)
	Must(t, err)
	t.Cleanup(func() { file.Close() })
	return file
}

func create(t Failer, path string, layout kvseq.Layout) *kvseq.File {
	t.Helper()
	Must(t, kvseq.Create(path, layout))
	return open(t, path, kvseq.Options{Write: true})
}

func add(t Failer, file *kvseq.File, key, value string) kvseq.Pointer {
	t.Helper()
	pointer, err := file.Append([]byte(key), []byte(value))
	Must(t, err)
	return pointer
}

func TestDefaultLayoutIsThatOfPackageFrame(t *testing.T) {
	file := create(t, Disk(t).Path("f"), kvseq.Layout{})
	value := Noise(40000, 0)
	add(t, file, "key", string(value))
	add(t, file, "streamed", string(Noise(frame.GroupSize+1, 0)))
	Must(t, file.Close())
	id, stored := frame.FileID(file.Stats().ID), Read(t, file.Path())[kvseq.First:]
	want := id.AppendHead(nil, 4096, []byte("key"), 40000)
	want = id.AppendSums(append(want, value...), 4096+int64(len(want)), value)
	head, err := id.ParseHead(stored[len(want):], 4096+int64(len(want)))
	if !bytes.HasPrefix(stored, want) || err != nil || head.EntrySize() != int64(len(stored)-len(want)) {
		t.Errorf("the entries differ; the second has the head %+v, %v", head, err)
	}
}

func TestLargeValuesStream(t *testing.T) {
	const block, group = frame.BlockSize, frame.GroupSize
	for _, size := range []int{block, block + 1, group - 1, group, group + 1, 2*group + block + 3} {
		for _, repr := range []kvseq.Repr{kvseq.Variable, kvseq.Fixed(size)} {
			file, value := create(t, Disk(t).Path("f"), kvseq.Layout{Value: repr, Align: 64}), Noise(size, 1)
			pointer, err := file.AppendFrom([]byte("k"), iotest.HalfReader(bytes.NewReader(value)))
			Must(t, err, file.Sync(), wantSound(file.Path()))
			entry, err := file.At(pointer)
			Must(t, err)
			for _, r := range [][2]int{{0, size}, {1, 10}, {block - 1, 2}, {group - 5, 2 * block}, {size - 1, 9}, {size, 1}} {
				got := make([]byte, r[1])
				n, err := entry.ReadAt(got, int64(r[0]))
				if want := value[min(r[0], size):min(r[0]+r[1], size)]; !bytes.Equal(got[:n], want) || (n < r[1]) != errors.Is(err, io.EOF) {
					t.Errorf("%v of %d bytes, range %v: read %d, %v", repr, size, r, n, err)
				}
			}
		}
	}
}

func TestRefusedAppendsLeaveTheFileUsable(t *testing.T) {
	d := crashdisk.New(crashdisk.Options{Capacity: 3 << 20})
	defer d.Close()
	file := create(t, d.Path("f"), kvseq.Layout{})
	_, err := file.Append(make([]byte, kvseq.MaxKey+1), nil)
	Want(t, err, kvseq.ErrSize)
	_, err = file.AppendFrom(nil, io.MultiReader(bytes.NewReader(make([]byte, 2<<20)), iotest.ErrReader(io.ErrClosedPipe)))
	Want(t, err, io.ErrClosedPipe)
	_, err = file.Append(nil, make([]byte, 4<<20))
	Want(t, err, syscall.ENOSPC)
	var added int64
	for _, err = file.Append(make([]byte, kvseq.MaxKey), nil); err == nil; added++ {
		_, err = file.Append(make([]byte, kvseq.MaxKey), nil)
	}
	Want(t, err, syscall.ENOSPC)
	Must(t, file.Close(), wantSound(file.Path()))
	if got := open(t, file.Path(), kvseq.Options{}).Stats().Entries; got != added || added != 47 {
		t.Errorf("the full disk has %d entries of the %d accepted, want 47", got, added)
	}
}

func TestLengthsMustFitTheLayout(t *testing.T) {
	for repr, sizes := range map[kvseq.Repr][]int{
		kvseq.Short: {256, 2 << 20}, kvseq.Fixed(3): {2, 4}, kvseq.Preallocated(3): {4}, kvseq.Fixed(2 << 20): {0, 2<<20 - 1, 2<<20 + 1},
	} {
		file := create(t, Disk(t).Path("f"), kvseq.Layout{Value: repr})
		for _, size := range sizes {
			_, err := file.Append(nil, make([]byte, size))
			Want(t, err, kvseq.ErrSize)
		}
		if parsed, err := kvseq.ParseRepr(repr.String()); parsed != repr || file.Stats().End != kvseq.First {
			t.Errorf("%v: parsed as %v, %v; the file has %+v", repr, parsed, err, file.Stats())
		}
	}
	for _, layout := range []kvseq.Layout{
		{Key: kvseq.Fixed(kvseq.MaxKey + 1)}, {Value: kvseq.Preallocated(256)}, {Value: kvseq.Fixed(-1)},
		{Align: 3}, {Align: 8192}, {Increment: -1}, {Purpose: "NINECHARS"}, {Purpose: "FSYSDATA"},
	} {
		Want(t, kvseq.Create(Disk(t).Path("f"), layout), fs.ErrInvalid)
	}
}

func TestSpaceGrowsByIncrementsAndIsGivenBack(t *testing.T) {
	d := Disk(t)
	file := create(t, d.Path("f"), kvseq.Layout{Increment: 10000})
	add(t, file, "k", string(make([]byte, 6000)))
	reserved := d.Used()
	if Must(t, file.Close()); reserved != 20000 || d.Used() != int64(file.Stats().End) {
		t.Errorf("%d bytes were reserved, and %d are left", reserved, d.Used())
	}
}

func TestLastEntryOfAKeyCounts(t *testing.T) {
	file := create(t, Disk(t).Path("f"), kvseq.Layout{DeleteFlag: true})
	add(t, file, "k", "old")
	last := add(t, file, "k", "new")
	if entry, err := file.Find([]byte("k")); entry.Pointer != last {
		t.Errorf("found %d, %v", entry.Pointer, err)
	}
	Must(t, file.Delete(last))
	_, err := file.Find([]byte("k"))
	Want(t, err, kvseq.ErrNotFound)
}

func TestRefusals(t *testing.T) {
	dir := t.TempDir()
	file := create(t, dir+"/f", kvseq.Layout{})
	pointer := add(t, file, "k", "v")
	Want(t, file.Delete(pointer), errors.ErrUnsupported)
	Want(t, file.SetValue(pointer, nil), errors.ErrUnsupported)
	Want(t, file.SetKey(pointer, nil), errors.ErrUnsupported)
	Want(t, file.SetVariable("FILESIZE", 1), fs.ErrInvalid)
	Want(t, kvseq.Create(dir+"/f", kvseq.Layout{}), fs.ErrExist)
	Want(t, open(t, dir+"/f", kvseq.Options{}).Checkpoint(), fs.ErrPermission)

	Write(t, dir+"/newer", superblock.New(superblock.Kvseq, 2).Bytes())
	Write(t, dir+"/fs.data", frame.NewHeader("FSYSDATA").Bytes())
	Write(t, dir+"/text", []byte("hello"))
	for name, want := range map[string]error{
		"f": tree.ErrInUse, "newer": tree.ErrNewer, "fs.data": fs.ErrPermission, "text": tree.ErrForeign, ".": tree.ErrForeign, "none": fs.ErrNotExist,
	} {
		_, err := kvseq.Open(dir+"/"+name, kvseq.Options{Write: true})
		Want(t, err, want)
	}
	Must(t, file.SetVariable("MINE", -7), file.Close())
	if value, _ := open(t, dir+"/f", kvseq.Options{}).Variable("MINE"); value != -7 {
		t.Errorf("MINE = %d", value)
	}
	Want(t, file.Sync(), fs.ErrClosed)
}

func TestPointersPastFourGiB(t *testing.T) {
	const far = 5 << 30
	path, header := t.TempDir()+"/f", frame.NewHeader("")
	Must(t, header.Set(frame.VarFileSize, far))
	Write(t, path, header.Bytes())
	Must(t, os.Truncate(path, far))
	file := open(t, path, kvseq.Options{Write: true, NoCache: true})
	pointer := add(t, file, "k", "v")
	Must(t, file.Close())
	if entry, err := open(t, path, kvseq.Options{NoCache: true}).At(pointer); pointer != far || string(entry.Key) != "k" {
		t.Errorf("at %d: %q, %v", pointer, entry.Key, err)
	}
}

func TestSyncInterval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := Disk(t)
		Must(t, kvseq.Create(d.Path("f"), kvseq.Layout{}))
		add(t, open(t, d.Path("f"), kvseq.Options{Write: true, SyncInterval: time.Minute}), "k", "v")
		for want := range int64(2) {
			time.Sleep(40 * time.Second)
			image := d.Crash(crashdisk.LoseAll)
			if got := open(t, image.Path("f"), kvseq.Options{}).Stats().Entries; got != want {
				t.Errorf("after %d seconds, %d entries are durable", 40*(want+1), got)
			}
			image.Close()
		}
	})
}

func TestConcurrentWritersAndReaders(t *testing.T) {
	file := create(t, t.TempDir()+"/f", kvseq.Layout{})
	reader := open(t, file.Path(), kvseq.Options{})
	var group sync.WaitGroup
	for w := range 4 {
		group.Go(func() {
			for i := range 100 {
				text := fmt.Append(nil, w, i)
				_, err := file.Append(text, text)
				if err = errors.Join(err, file.Flush(), reader.Refresh()); err != nil {
					t.Error(err)
				}
				got, err := readAll(reader)
				if !slices.ContainsFunc(got, func(e modelEntry) bool { return e.key == string(text) && e.value == e.key }) {
					t.Errorf("the reader lacks %q: %v", text, err)
				}
			}
		})
	}
	group.Wait()
}

func BenchmarkAppend(b *testing.B) {
	file, value := create(b, b.TempDir()+"/f", kvseq.Layout{}), Noise(100, 0)
	for b.Loop() {
		if _, err := file.Append(value[:16], value); err != nil {
			b.Fatal(err)
		}
	}
}
