package main

import (
	"errors"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/bench/soak"
	"github.com/seqfs/seqfs/bench/workloads"
)

func TestMain(m *testing.M) {
	harness.ServeChild(workloads.All())
	os.Exit(m.Run())
}

// skipOutsideCI skips a test that this machine cannot run, but fails it in CI.
func skipOutsideCI(t *testing.T, reason error) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

func tinyRunner(t *testing.T) *harness.Runner {
	t.Helper()
	if _, err := os.Stat("/dev/fuse"); err != nil {
		skipOutsideCI(t, err)
	}
	runner, err := harness.NewRunner(t.Context(), harness.Config{Tiny: true, Work: t.TempDir()}, func(string, ...any) {})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := runner.Close(); err != nil {
			t.Error(err)
		}
	})
	return runner
}

// The runner itself fails a workload whose sides did different work.
func TestEveryWorkloadRunsOnEverySide(t *testing.T) {
	runner := tinyRunner(t)
	seen := map[string]bool{}
	for _, w := range workloads.All() {
		t.Run(w.Name, func(t *testing.T) {
			if seen[w.Name] {
				t.Fatal("two workloads have this name")
			}
			seen[w.Name] = true
			result, err := runner.Run(w)
			if errors.Is(err, exec.ErrNotFound) {
				skipOutsideCI(t, err)
			}
			if err != nil {
				t.Fatal(err)
			}
			if result.Work == "" || len(result.Figures) < len(result.Sides) || len(result.Verdicts) != len(w.Targets) {
				t.Errorf("incomplete result: %+v", result)
			}
		})
	}
}

func TestShortSoakPasses(t *testing.T) {
	err := tinyRunner(t).Do(func(e *harness.Env) { soak.Run(e, 3*time.Second) })
	if errors.Is(err, exec.ErrNotFound) {
		skipOutsideCI(t, err)
	}
	if err != nil {
		t.Fatal(err)
	}
}
