package datasets_test

import (
	"path/filepath"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// The datasets under testdata/v1 were written by the first release, and are never made
// again. Beside each lies what its queries printed.
func TestFrozenDatasets(t *testing.T) {
	for name, states := range map[string]string{
		"iseg/concat":   "2024/01-16.grib: dirty, archive_age\n",
		"iseg/dir":      "2024/01.file: dirty\n",
		"iseg/bufr":     "all.bufr: dirty\n",
		"simple/concat": "2024/01-3.vm2: dirty\n",
		"simple/dir":    "20/2024.jsonl: dirty\n",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			// A checkout has no times, which a simple dataset's check compares.
			shell(t, dir, `cp -r "$1" d; cp "$1".list list; cp "$1".data data; find d -exec touch -d 2026-01-01 {} +`, filepath.Join(testkit.Root(t), "testdata", "v1", name))
			expect(t, dir, `filesys query d | cmp - list; filesys query --data d | cmp - data
				[ "$(filesys query --summary d | head -1)" = "count: $(wc -l <list)" ]
				filesys check --accurate d | grep -v ^ok | cut -d: -f1,2`, states)
			// This release still gives the same data the same metadata and the same identity.
			expect(t, dir, `cp -a d twin; if grep -q iseg d/config; then filesys import --json --ignore-duplicates d twin | grep -q '"imported":0,'; fi
				filesys reindex twin >/dev/null; filesys query twin | cmp - list
				filesys repack twin >/dev/null; filesys query --data twin | cmp - data`, "")
		})
	}
}
