// Package project_test holds the rules that apply to the project as a whole.
package project_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

const module = "github.com/seqfs/seqfs/"

// layers goes from the bottom up. A name covers the packages below it. An internal
// package that is not named is bound through those that import it.
var layers = [][]string{
	{"internal/disk"},
	{"superblock", "tree", "maint"},
	{"kvseq", "hindex"},
	{"segment", "archive"},
	{"fsys", "dataset"},
	{"internal/store", "fusefs"},
	{"cmd", "tests"},
}

func under(path, name string) bool { return path == name || strings.HasPrefix(path, name+"/") }

// layerOf returns -1 for a package that has none.
func layerOf(path string) int {
	return slices.IndexFunc(layers, func(names []string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return under(path, name) })
	})
}

func TestImportsPointDown(t *testing.T) {
	list := testkit.Tool(t, "go", "list", "-f", `{{.ImportPath}};{{join .Imports " "}};{{join .Deps " "}}`, "./...")
	list.Dir = testkit.Root(t)
	usesFUSE := false
	for line := range strings.Lines(testkit.Succeed(t, list)) {
		fields := strings.Split(line, ";")
		path := strings.TrimPrefix(fields[0], module)
		layer := layerOf(path)
		if layer < 0 && !under(path, "internal") {
			t.Errorf("%s is public, and belongs to no layer", path)
		}
		for imported := range strings.FieldsSeq(fields[1]) {
			if under(imported, "github.com/hanwen/go-fuse") {
				if usesFUSE = true; !under(path, "fusefs") {
					t.Errorf("%s imports go-fuse, which only fusefs may", path)
				}
			}
		}
		for reached := range strings.FieldsSeq(fields[2]) {
			reached, ours := strings.CutPrefix(reached, module)
			if !ours {
				continue
			}
			if layer >= 0 && layerOf(reached) > layer {
				t.Errorf("%s depends on %s, which is in a higher layer", path, reached)
			}
			if reached == "internal/cli" && !under(path, "internal") && !under(path, "cmd") {
				t.Errorf("%s is a library, and depends on the command line's code", path)
			}
		}
	}
	if !usesFUSE {
		t.Error("nothing imports go-fuse, so the listing cannot be right")
	}
}
