package segments_test

import (
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/store"
	"github.com/seqfs/seqfs/internal/testkit"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// The stores under testdata/v1 were written by the first release, and are never made again.

type frozenFile struct {
	mode     fs.FileMode
	uid, gid uint32
	mtime    string
	contents string
}

const longAgo = "2001-09-09T01:46:40.5Z"

func plain(contents string) frozenFile { return frozenFile{0o644, 0, 0, longAgo, contents} }

func numbers(last int) string {
	var text strings.Builder
	for n := range last {
		fmt.Fprintln(&text, n+1)
	}
	return text.String()
}

func expectFrozen(t *testing.T, name string, want map[string]frozenFile) {
	path := filepath.Join(testkit.Root(t), "testdata", "v1", name)
	opened, err := store.Open(path, store.Options{Warn: func(err error) { t.Error(err) }})
	if err != nil {
		t.Fatal(err)
	}
	defer opened.Tree.Close()
	err = tree.Walk(opened.Tree, tree.Root, func(path string, _ tree.Entry) error {
		attr, err := tree.ResolveLink(opened.Tree, path)
		var contents []byte
		if err == nil && !attr.Mode.IsDir() {
			contents, err = io.ReadAll(tree.NewReader(opened.Tree, attr))
		}
		got := frozenFile{attr.Mode, attr.UID, attr.GID, attr.Mtime.UTC().Format(time.RFC3339Nano), string(contents)}
		// A key that was put without an owner shows that of the checkout.
		if want[path].mtime == "" && strings.HasPrefix(got.mtime, "2026-12-21T15:53:1") {
			got = frozenFile{mode: got.mode, contents: got.contents}
		}
		if got != want[path] {
			t.Errorf("%s is %.60v, want %.60v", path, got, want[path])
		}
		delete(want, path)
		return err
	})
	if err != nil || len(want) > 0 {
		t.Errorf("missing: %.60v (%v)", want, err)
	}
	kind, _, _ := store.Detect(path)
	if report, err := kind.Check(t.Context(), path, maint.Options{Accurate: true}); err != nil || len(report.Findings) > 0 {
		t.Errorf("check finds %+v (%v)", report.Findings, err)
	}
}

func TestFrozenBundles(t *testing.T) {
	dir := frozenFile{mode: fs.ModeDir | 0o755, mtime: longAgo}
	want := map[string]frozenFile{
		"d": dir, "d/deep": dir, "empty": dir, "wide": dir, "was-dir": dir,
		"a": plain("new"), "odd\xff": plain("odd"), "was-dir/back": plain("back"), "d/numbers": plain(numbers(8000)),
		"d/repeats": plain(strings.Repeat("abcdefg\n", 37_500)), "d/small": plain("small"), "d/tiny": plain("tiny"),
		"d/deep/run": {fs.ModeSetuid | 0o751, 0, 0, longAgo, "#!/bin/sh\n"},
		"link":       {fs.ModeSymlink | 0o777, 0, 0, longAgo, "d/numbers"},
		"fifo":       {fs.ModeNamedPipe | 0o644, 0, 0, longAgo, ""},
		"nothing":    {0o644, 1000, 100, "1969-12-31T00:00:00Z", ""},
	}
	for n := 1; n < 70; n++ {
		want[fmt.Sprint("wide/", n)] = plain(fmt.Sprint(n))
	}
	delete(want, "wide/7")
	expectFrozen(t, "bundle", want)
	prints(t, testkit.Root(t)+"/testdata/v1/bundle", `fct bundle info . | cut -d' ' -f3,5; fct bundle cat plain.bundle a d/doomed was-dir/hidden`,
		"18f34fc441e8c9df-4200ca6b8cf5be45, \"frozen\",\n18f34fc45f7cd47b-4b7d406bb3b8595a, \"frozen\",\nolddoomedhidden")
}

func TestFrozenSortedSegment(t *testing.T) {
	want := map[string]frozenFile{"large": plain(numbers(8000)), "moved": plain("value 4"), "key1": {0o640, 1000, 100, longAgo, "value 1"}}
	for n := 5; n <= 200; n++ {
		want[fmt.Sprint("key", n)] = plain(fmt.Sprint("value ", n))
	}
	for name, value := range map[string]string{"%": "the empty key", "%00%2F%FF": "binary", "key2": "changed", "later": numbers(700)} {
		want[name] = frozenFile{mode: 0o644, contents: value}
	}
	expectFrozen(t, "sorted", want)
}
