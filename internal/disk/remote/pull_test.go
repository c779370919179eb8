package remote

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
)

func pull(t *testing.T, source, dir string) PullReport {
	t.Helper()
	return must(Pull(t.Context(), source, targetAt(dir), PullOptions{}))(t)
}

func save(t *testing.T, m *model, dir string) {
	t.Helper()
	check(t, os.MkdirAll(dir, 0o700))
	for name, contents := range m.files {
		check(t, os.WriteFile(filepath.Join(dir, name), contents, 0o600))
	}
}

func TestPullFetchesOnlyWhatIsNew(t *testing.T) {
	m, dest, dir := newModel(1, 9<<20), fastDir(t), filepath.Join(t.TempDir(), "new", "copy")
	m.files["table"], m.files["old"] = m.bytes(2<<20), m.bytes(10)
	push(t, m, dest)
	must(Pull(t.Context(), dest, targetAt(dir), PullOptions{DryRun: true}))(t)
	if _, err := os.Stat(filepath.Dir(dir)); err == nil {
		t.Error("the dry run made a directory")
	}
	pull(t, dest, dir)
	was := must(disk.Stat(filepath.Join(dir, logName)))(t).Identity

	m.grow(1000)
	m.files["table"][1<<20]++
	delete(m.files, "old")
	push(t, m, dest)
	if report := pull(t, dest, dir); !report.Changed || report.FetchedBytes > 100<<10 {
		t.Errorf("the second pull: %+v", report)
	}
	wantTree(t, dir, m)
	if must(disk.Stat(filepath.Join(dir, logName)))(t).Identity != was {
		t.Error("the log was replaced, not extended")
	}
	if report := pull(t, dest, dir); report.Changed || report.FetchedBytes != 0 {
		t.Errorf("the third pull: %+v", report)
	}
	if _, err := os.Stat(filepath.Join(dir, PullDir)); err == nil {
		t.Error("the work directory was left behind")
	}
}

func TestPullResumes(t *testing.T) {
	m, dest, dir := newModel(2, 5<<20), fastDir(t), t.TempDir()
	push(t, m, dest)
	early := largestObject(t, dest)
	m.grow(1 << 20)
	push(t, m, dest)
	check(t, os.Rename(early, early+".away"))
	if _, err := Pull(t.Context(), dest, targetAt(dir), PullOptions{}); !errors.Is(err, bucket.ErrMissing) {
		t.Fatalf("pull = %v", err)
	}
	wantTree(t, dir, &model{})
	check(t, os.Rename(early+".away", early))
	// What arrives before such a failure is a race, so stage most of the log by hand.
	hash := digestOf([]byte(logName))
	staged := object{hash: hash}.key()[len(generationPrefix(0)):]
	check(t, os.WriteFile(filepath.Join(dir, PullDir, staged), m.files[logName][:11<<19], 0o600))
	if report := pull(t, dest, dir); report.ResumedBytes < 5<<20 {
		t.Errorf("the second pull: %+v", report)
	}
	wantTree(t, dir, m)
}

func TestPullRefusesToLoseData(t *testing.T) {
	for name, tc := range map[string]struct {
		change   func(local, pushed *model) *model
		forcible bool
	}{
		"another store":  {func(_, _ *model) *model { return newModel(9, 10) }, false},
		"no store":       {func(_, _ *model) *model { return &model{files: map[string][]byte{"notes": nil}} }, false},
		"a newer copy":   {func(local, _ *model) *model { local.grow(10); return local }, true},
		"a diverged one": {func(local, pushed *model) *model { local.grow(10); pushed.grow(20); return local }, true},
		"diverged, and the source compacted": {func(local, pushed *model) *model {
			local.grow(10)
			pushed.compact(20)
			return local
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			m, dest, dir := newModel(3, 1000), fastDir(t), fastDir(t)
			push(t, m, dest)
			pull(t, dest, dir)
			local := tc.change(m.clone(), m)
			check(t, os.Remove(filepath.Join(dir, logName)))
			check(t, os.Remove(filepath.Join(dir, "index")))
			save(t, local, dir)
			push(t, m, dest)
			if _, err := Pull(t.Context(), dest, targetAt(dir), PullOptions{}); !errors.Is(err, ErrRefused) {
				t.Fatalf("pull = %v, want a refusal", err)
			}
			wantTree(t, dir, local)
			if _, err := Pull(t.Context(), dest, targetAt(dir), PullOptions{Force: true}); (err == nil) != tc.forcible {
				t.Fatalf("forced pull = %v", err)
			} else if tc.forcible {
				local = m
			}
			wantTree(t, dir, local)
		})
	}
}

func TestForcedPullMendsDamage(t *testing.T) {
	m, dest, dir := newModel(4, 9<<20), fastDir(t), t.TempDir()
	push(t, m, dest)
	save(t, m, dir)
	flipByte(t, filepath.Join(dir, logName), 17<<19)
	if report := must(Pull(t.Context(), dest, targetAt(dir), PullOptions{Force: true}))(t); report.FetchedBytes > 2<<20 {
		t.Errorf("fetched %d bytes", report.FetchedBytes)
	}
	wantTree(t, dir, m)
}
