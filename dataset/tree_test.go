package dataset_test

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/seqfs/seqfs/tree"
)

func (f *fixture) tree() tree.Tree {
	opened := must(f.Tree(true))
	f.t.Cleanup(func() { check(f.t, opened.Close()) })
	return opened
}

func lookup(in tree.Tree, path string) (attr tree.Attr, err error) {
	attr.ID = tree.Root
	for name := range strings.SplitSeq(path, "/") {
		if name == ".seqfs" {
			attr.ID = in.(tree.Viewer).Views()
		} else if attr, err = in.Lookup(attr.ID, name); err != nil {
			break
		}
	}
	return attr, err
}

func names(t *testing.T, in tree.Tree, dir string) (names []string) {
	check(t, in.List(must(lookup(in, dir)).ID, 0, func(entry tree.Entry) bool { names = append(names, entry.Name); return true }))
	return names
}

func readAll(handle interface {
	ReadAt([]byte, int64) (int, error)
}) []byte {
	data := make([]byte, 1<<16)
	return data[:must(handle.ReadAt(data, 0))]
}

func openFile(t *testing.T, in tree.Tree, id tree.ID, flag int) tree.Handle {
	handle := must(in.(tree.Opener).Open(id, flag))
	t.Cleanup(func() { _ = handle.Close() }) // the test has looked at what Flush said
	return handle
}

func read(t *testing.T, in tree.Tree, path string) []byte {
	attr := must(lookup(in, path))
	data := readAll(openFile(t, in, attr.ID, os.O_RDONLY))
	equal(t, "the size of "+path, attr.Size, int64(len(data)))
	return data
}

func TestTreeIsAFileSystem(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l, "archive age", "2")
		f.add(three, later, field(1, 0, 7))
		f.repack()
		f.add(one, two, field(5, 1, 7))
		f.delete("level:GRIB1,100,7")
		view := tree.FS(f.tree())
		check(t, fstest.TestFS(view, segment, "2024/03-09.grib"))
		same(t, "the segment", must(fs.ReadFile(view, segment)), all)
		equal(t, "segments with data", len(must(fs.ReadDir(view, "2024"))), 2)
	})
}

func TestEveryRangeOfAFileReadsRight(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l)
		f.add(two, three)
		f.add(one)
		in := f.tree()
		id := must(lookup(in, segment)).ID
		for offset := 0; offset < len(all)+20; offset += 17 {
			for _, size := range []int{1, 100, 300} {
				got := make([]byte, size)
				same(t, "a range", got[:must(in.ReadAt(id, got, int64(offset)))], all[min(offset, len(all)):min(offset+size, len(all))])
			}
		}
	})
}

func TestPartOfADamagedDatumIsNotRead(t *testing.T) {
	f := create(t, layouts[0])
	f.add(all)
	f.writeAt(f.path(segment), 2*fieldSize-10, []byte("flip"))
	in := f.tree()
	id := must(lookup(in, segment)).ID
	_, err := in.ReadAt(id, make([]byte, 4), fieldSize)
	equal(t, "damage", errors.Is(err, tree.ErrDamaged), true)
	must(in.ReadAt(id, make([]byte, 4), 2*fieldSize))
	f.fix(true)
}

func TestOpenFilesKeepTheirBytes(t *testing.T) {
	eachLayout(t, func(t *testing.T, l layout) {
		f := create(t, l)
		f.add(all)
		in := must(f.Tree(false))
		paths := []string{segment, ".seqfs/query/reftime:=2024", ".seqfs/items/2024/03-05/" + names(t, in, ".seqfs/items/2024/03-05")[0]}
		var handles []tree.Handle
		for _, path := range paths {
			handles = append(handles, must(in.(tree.Opener).Open(must(lookup(in, path)).ID, os.O_RDONLY)))
		}
		deleting(1)(f)
		f.repack()
		f.configure("delete age", "1")
		f.repack()
		for i, want := range [][]byte{all, all, one} {
			same(t, paths[i], readAll(handles[i]), want)
			check(t, handles[i].Close())
		}
		check(t, in.Close())
		f.repack()
		equal(t, "files left", strings.TrimSuffix(f.files(), "MANIFEST"), "")
	})
}

func TestAFileKeepsTheSizeThatItWasFoundWith(t *testing.T) {
	f := create(t, layouts[0])
	f.add(two)
	in := f.tree()
	before := must(lookup(in, segment))
	f.add(one)
	same(t, "the old file", readAll(openFile(t, in, before.ID, os.O_RDONLY)), two)
	same(t, "the new file", read(t, in, segment), join(one, two))
}

func TestAForgottenFileCanStillBeOpened(t *testing.T) {
	f := create(t, layouts[0])
	f.add(one)
	in := f.tree()
	id := must(lookup(in, segment)).ID
	in.(tree.Forgetter).Forget(id)
	same(t, "the file", readAll(openFile(t, in, id, os.O_RDONLY)), one)
}

func TestItemsAreDeletedOneByOne(t *testing.T) {
	const dir = ".seqfs/items/2024/03-05"
	f := create(t, layouts[2])
	f.add(one, one, one, two)
	in := f.tree().(tree.Writer)
	listed := names(t, in, dir)
	equal(t, "a readable name", strings.HasPrefix(listed[3], "20240305T060000_GRIB1,98,128,130_GRIB1,100,2_"), true)
	for i, name := range listed[:3] {
		same(t, name, read(t, in, dir+"/"+name), one)
		check(t, in.Remove(must(lookup(in, dir)).ID, name))
		equal(t, "data left", len(f.found("")), 3-i)
	}
	f.repack()
	same(t, "a name after a repack", read(t, in, dir+"/"+listed[3]), two)
	equal(t, "a segment cannot be removed", errors.Is(in.Remove(must(lookup(in, "2024")).ID, "03-05.grib"), syscall.EPERM), true)
}

func incoming(t *testing.T, in tree.Tree, name string) tree.Handle {
	attr := must(in.(tree.Writer).Create(must(lookup(in, ".seqfs/import")).ID, name, tree.NewFile{Mode: 0o644}))
	return openFile(t, in, attr.ID, os.O_WRONLY|os.O_CREATE)
}

func TestEachCloseImportsWhatIsNew(t *testing.T) {
	f := create(t, layouts[2])
	file := incoming(t, f.tree(), "in.grib")
	check(t, file.Flush())
	must(file.WriteAt(all[:fieldSize+50], 0))
	equal(t, "a cut message is refused", errors.Is(file.Flush(), syscall.EINVAL), true)
	must(file.WriteAt(all[fieldSize+50:], fieldSize+50))
	check(t, errors.Join(file.Flush(), file.Flush()))
	same(t, "the data", f.data(""), all)
}

func TestAWholeFileIsImportedOnce(t *testing.T) {
	f := create(t, layouts[1], "format", "file")
	file := incoming(t, f.tree(), "notes.txt")
	for i, text := range []string{"one ", "two "} {
		must(file.WriteAt([]byte(text), int64(4*i)))
		check(t, file.Flush())
	}
	same(t, "the data", f.data(""), []byte("one two "))
}

func TestCloseFailsForDuplicatesThatDiffer(t *testing.T) {
	f := create(t, layouts[0])
	f.add(one)
	in := f.tree()
	for seed, want := range []error{nil, syscall.EEXIST} {
		file := incoming(t, in, "in.grib")
		must(file.WriteAt(field(5, 0, 1, uint64(seed)), 0))
		equal(t, "the error of close", errors.Is(file.Flush(), want), true)
	}
}
