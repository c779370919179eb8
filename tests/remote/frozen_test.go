package remote_test

import (
	"path/filepath"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// These destinations were pushed by the first release, and are never made again.
func TestFrozenDestinations(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]string{
		"hashed":   "mkdir dir; seq 30000 > dir/numbers; echo last > last", // three pushes, across a compaction
		"one-file": "echo first > note; echo second > more",
		"paged":    "for n in $(seq 60); do echo $n > $n; done", // bundles, with a catalog of two levels
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, kind{create: "true"})
			s.url = filepath.Join(s.dir, name)
			s.sh("tar -xf " + filepath.Join(testkit.Root(t), "testdata", "v1", "remote", name+".tar.gz") + "; cd want; " + want)
			s.wantStore("$URL")
			s.wantFiles(s.mount().Dir)
			s.sh("filesys pull $URL store")
			s.wantStore("store")
			if report := s.push("--verify"); report.SentBytes > 16<<10 || report.DamagedObjects > 0 {
				t.Errorf("pushing the restored store back: %+v", report)
			}
		})
	}
}
