package harness

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
)

var hungry = Workload{Name: "test/hungry", Setup: func(*Env) []Side {
	return []Side{{Name: "child", OwnProcess: true, Run: func(t *Trial) {
		ballast := slices.Repeat([]byte{1}, 64*MiB)
		time.Sleep(20 * sampleEvery)
		runtime.KeepAlive(ballast)
		t.Record("pid", Count, float64(os.Getpid()))
		t.Did("ate")
	}}}
}}

func TestMain(m *testing.M) {
	ServeChild([]Workload{hungry})
	os.Exit(m.Run())
}

func newTestRunner(ctx context.Context, t *testing.T, work string) *Runner {
	t.Helper()
	runner, err := NewRunner(ctx, Config{Work: work, Bin: "unused"}, t.Logf)
	if err != nil {
		t.Fatal(err)
	}
	runner.env.Tiny, runner.env.Rounds = true, 3
	t.Cleanup(func() { runner.Close() })
	return runner
}

// scripted is a side whose rounds measure the values given.
func scripted(name string, turns *[]string, values ...float64) Side {
	return Side{Name: name, Run: func(t *Trial) {
		*turns = append(*turns, name)
		t.Record("time", Seconds, values[0])
		values = values[1:]
		t.Did("the same")
	}}
}

func TestSidesTakeTurnsAndMediansMeetTargets(t *testing.T) {
	var turns []string
	result, err := newTestRunner(t.Context(), t, t.TempDir()).Run(Workload{
		Setup: func(*Env) []Side {
			return []Side{scripted("a", &turns, 1, 90, 2), scripted("b", &turns, 8, 8, 1), scripted("c", &turns, 5, 4, 3)}
		},
		Targets: []Target{
			Beats("time", "a", 2, "b", "c"), Beats("time", "a", 3, "b", "c"),
			Within("time", "b", 4, "a"), Within("time", "b", 3, "a"),
			AtMost("time", "a", 2), AtMost("time", "a", 1),
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	if got := strings.Join(turns, ""); got != "abcbcacab" {
		t.Errorf("turns = %s", got)
	}
	for i, reached := range []float64{2, 2, 4, 4, 2, 2} {
		if v := result.Verdicts[i]; v.Reached != reached || v.Met != (i%2 == 0) {
			t.Errorf("verdict %d = %+v, want %v reached", i, v, reached)
		}
	}
}

func TestUnsoundWorkloadsFail(t *testing.T) {
	runner := newTestRunner(t.Context(), t, t.TempDir())
	for want, second := range map[string]func(*Trial){
		"different work":  func(t *Trial) { t.Record("time", Seconds, 1); t.Did("less") },
		"say what it did": func(t *Trial) { t.Record("time", Seconds, 1) },
		"not recorded":    func(t *Trial) { t.Record("other", Seconds, 1); t.Did("the same") },
		"no ratio":        func(t *Trial) { t.Record("time", Seconds, 0); t.Did("the same") },
		"exit status 1":   func(t *Trial) { t.Run("false") },
	} {
		_, err := runner.Run(Workload{
			Setup:   func(*Env) []Side { return []Side{scripted("a", new([]string), 1, 1, 1), {Name: "b", Run: second}} },
			Targets: []Target{Beats("time", "a", 1, "b")},
		})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want one about %q", err, want)
		}
	}
}

func TestOwnProcessReportsItsMemory(t *testing.T) {
	result, err := newTestRunner(t.Context(), t, t.TempDir()).Run(hungry)
	if err != nil {
		t.Fatal(err)
	}
	if result.Figure("pid", "child").Median == float64(os.Getpid()) {
		t.Error("the side ran in the runner's process")
	}
	if peak := result.Figure(Memory, "child").Median; peak < 64*MiB {
		t.Errorf("peak = %v bytes, want at least 64 MiB", peak)
	}
}

func TestInterruptLeavesNoMountOrProcess(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var dir string
	var sleeper *Process
	err := newTestRunner(ctx, t, t.TempDir()).Do(func(e *Env) {
		sleeper = e.Start(e.Command("sleep", "600"))
		dir = e.MountFUSE("bindfs", "-f", "--no-allow-other", e.Dir("source")).Dir
		interrupt()
		e.Check(nil)
	})
	if dir == "" && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	if !errors.Is(err, context.Canceled) {
		t.Fatalf("error = %v, want %v", err, context.Canceled)
	}
	if slices.Contains(Must(mountPoints()), dir) || !sleeper.Ended() {
		t.Errorf("mounts = %v, process ended = %v", Must(mountPoints()), sleeper.Ended())
	}
}

func TestFixtureIsKeptOnlyWhenWhole(t *testing.T) {
	work, builds := t.TempDir(), 0
	for _, failure := range []error{errors.New("cut short"), nil, nil} {
		runner := newTestRunner(t.Context(), t, work)
		err := runner.Do(func(e *Env) {
			e.Fixture("dir", func(path string) {
				builds++
				e.Check(os.Mkdir(path, 0o755))
				e.Check(failure)
			})
		})
		if !errors.Is(err, failure) {
			t.Fatalf("error = %v, want %v", err, failure)
		}
		runner.Close()
	}
	if builds != 2 {
		t.Errorf("built %d times, want 2", builds)
	}
}

func TestWorkDirectoryMustBeOursAlone(t *testing.T) {
	busy, foreign := t.TempDir(), t.TempDir()
	newTestRunner(t.Context(), t, busy)
	precious := filepath.Join(foreign, "scratch")
	if err := os.WriteFile(precious, nil, 0o644); err != nil {
		t.Fatal(err)
	}
	for _, work := range []string{busy, foreign} {
		if _, err := NewRunner(t.Context(), Config{Work: work, Bin: "unused"}, t.Logf); err == nil {
			t.Errorf("%s was accepted", work)
		}
	}
	if _, err := os.Stat(precious); err != nil {
		t.Error(err)
	}
}

func TestSelect(t *testing.T) {
	all := []Workload{{Name: "read/tree"}, {Name: "read/tree2"}, {Name: "write/tree"}}
	got, err := Select(all, []string{"read"}, []string{"read/tree"})
	if err != nil || len(got) != 1 || got[0].Name != "read/tree2" {
		t.Errorf("Select = %v, %v", got, err)
	}
	if _, err := Select(all, []string{"rea"}, nil); err == nil {
		t.Error("an unknown name was accepted")
	}
}
