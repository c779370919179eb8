package transfer

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/tree"
)

type puttable interface {
	tree.Writer
	tree.Putter
}

func newTree(t testing.TB) puttable {
	path := filepath.Join(t.TempDir(), "store")
	must(t, store.Create(path, store.CreateOptions{Type: "hashed"}))
	opened, err := store.Open(path, store.Options{Write: true})
	must(t, err)
	t.Cleanup(func() { must(t, opened.Tree.Close()) })
	return opened.Tree.(puttable)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var quiet = Options{Warn: func(error) {}}

func TestLinkTableSpills(t *testing.T) {
	var table linkTable
	defer table.close()
	const count = 60_000
	pathOf := func(i uint64) string { return fmt.Sprintf("%0100d", i) }
	for i := range uint64(count) {
		must(t, table.add(identity{7, i}, pathOf(i)))
	}
	if table.spilled == 0 || len(table.recent) > linkMemory {
		t.Errorf("%d bytes in memory, %d on disk", len(table.recent), table.spilled)
	}
	for i := range uint64(count) {
		found, err := table.find(identity{7, i})
		other, otherErr := table.find(identity{8, i})
		if found != pathOf(i) || other != "" || err != nil || otherErr != nil {
			t.Fatalf("%d: %q, %v, and on another device %q, %v", i, found, err, other, otherErr)
		}
	}
}

// renaming is a tree that lists its files under names that no sound store has.
type renaming struct {
	tree.Tree
	names []string
}

func (r renaming) List(dir tree.ID, cursor uint64, yield func(tree.Entry) bool) error {
	return r.Tree.List(dir, cursor, func(entry tree.Entry) bool {
		for _, entry.Name = range r.names {
			yield(entry)
		}
		return true
	})
}

func TestExportRefusesUnsafeNames(t *testing.T) {
	stored, dir := newTree(t), t.TempDir()
	_, err := stored.Put(tree.Root, "file", tree.NewFile{Mode: 0o644, UID: uint32(os.Geteuid())}, strings.NewReader("x"))
	must(t, err)
	unsafe := renaming{stored, []string{"../escape", dir + "/escape", "..", ".", "", "a\x00b", "sound"}}
	toDir, err := ExportDir(t.Context(), unsafe, dir+"/out", ExportOptions{Options: quiet})
	must(t, err)
	toTar, err := ExportTar(t.Context(), unsafe, io.Discard, ExportOptions{Options: quiet})
	must(t, err)
	if want := (Summary{Files: 1, Bytes: 1, Rejected: 6}); toDir != want || toTar != want {
		t.Errorf("to a directory %+v, to a tar %+v; want %+v", toDir, toTar, want)
	}
	if _, err := os.Lstat(dir + "/escape"); err == nil {
		t.Error("a file was written outside the destination")
	}
}

// meddling is a tree that calls before ahead of each Put.
type meddling struct {
	puttable
	before func(name string) error
}

func (m meddling) Put(dir tree.ID, name string, file tree.NewFile, contents io.Reader) (tree.Attr, error) {
	if err := m.before(name); err != nil {
		return tree.Attr{}, err
	}
	return m.puttable.Put(dir, name, file, contents)
}

func TestImportWhileThingsGoWrong(t *testing.T) {
	for name, tc := range map[string]struct {
		meddle  func(big string) error
		want    Summary
		wantErr error
	}{
		"the source shrinks":  {func(big string) error { return os.Truncate(big, 10) }, Summary{Files: 2, Bytes: 2, Rejected: 1}, nil},
		"the source grows":    {func(big string) error { return os.Truncate(big, 17<<20) }, Summary{Files: 3, Bytes: 2 + 16<<20}, nil},
		"the name is refused": {func(string) error { return syscall.EINVAL }, Summary{Files: 2, Bytes: 2, Rejected: 1}, nil},
		"the disk is full":    {func(string) error { return syscall.ENOSPC }, Summary{Files: 1, Bytes: 1}, syscall.ENOSPC},
	} {
		t.Run(name, func(t *testing.T) {
			source, stored := t.TempDir(), newTree(t)
			for file, size := range map[string]int{"a": 1, "big": 16 << 20, "c": 1} {
				must(t, os.WriteFile(filepath.Join(source, file), bytes.Repeat([]byte("x"), size), 0o644))
			}
			got, err := Import(t.Context(), meddling{stored, func(name string) error {
				if name != "big" {
					return nil
				}
				return tc.meddle(filepath.Join(source, name))
			}}, []string{source}, ImportOptions{Options: quiet})
			if got != tc.want || !errors.Is(err, tc.wantErr) {
				t.Errorf("got %+v, %v; want %+v, %v", got, err, tc.want, tc.wantErr)
			}
			if _, err := stored.Lookup(tree.Root, "big"); (err == nil) != (tc.want.Files == 3) {
				t.Errorf("looking the large file up gives %v", err)
			}
		})
	}
}

func FuzzTarImport(f *testing.F) {
	var seed bytes.Buffer
	writer := tar.NewWriter(&seed)
	for _, header := range []tar.Header{
		{Name: "dir/", Typeflag: tar.TypeDir}, {Name: "dir/file", PAXRecords: map[string]string{xattrRecord + "user.a": "b"}},
		{Name: "link", Typeflag: tar.TypeLink, Linkname: "dir/file"}, {Name: "../out"},
	} {
		must(f, writer.WriteHeader(&header))
	}
	must(f, writer.Close())
	f.Add(seed.Bytes())
	stored := newTree(f)
	f.Fuzz(func(t *testing.T, archive []byte) {
		_, _ = Import(t.Context(), stored, []string{"-"}, ImportOptions{Options: quiet, Into: "in", Stdin: bytes.NewReader(archive)})
		must(t, stored.List(tree.Root, 0, func(entry tree.Entry) bool {
			if entry.Name != "in" {
				t.Errorf("%q was stored outside the target", entry.Name)
			}
			return true
		}))
	})
}
