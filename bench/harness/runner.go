package harness

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Runner runs workloads in a work directory, which it holds until it is closed.
type Runner struct {
	env  *Env
	lock *os.File
}

// NewRunner fills in what config leaves empty, but for Work, and builds the commands
// under test unless config names them.
func NewRunner(ctx context.Context, config Config, logf func(string, ...any)) (*Runner, error) {
	r := &Runner{env: &Env{Config: config, ctx: ctx, logf: logf}}
	err := attempt(r.claimWork)
	if err == nil {
		err = r.env.try(func(e *Env) { r.env.Config = e.withDefaults() })
	}
	if err != nil {
		r.lock.Close()
		return nil, err
	}
	return r, nil
}

func (r *Runner) claimWork() {
	e := r.env
	e.Check(os.MkdirAll(e.Work, 0o755))
	e.Work = Must(filepath.EvalSymlinks(Must(filepath.Abs(e.Work))))
	// The lock also marks the directory as ours, since we delete in it.
	lockPath := filepath.Join(e.Work, "bench.lock")
	if _, err := os.Stat(lockPath); err != nil && len(Must(os.ReadDir(e.Work))) > 0 {
		e.Failf("%s holds other files; name an empty directory with --work", e.Work)
	}
	r.lock = Must(os.Create(lockPath))
	if err := unix.Flock(int(r.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		e.Failf("another run is using %s (%w); wait for it or name another directory with --work", e.Work, err)
	}
	e.scratch = filepath.Join(e.Work, "scratch")
	e.Check(removeScratch(e.scratch))
	e.Check(os.Mkdir(e.scratch, 0o755))
}

func (e *Env) withDefaults() Config {
	c := e.Config
	goroot := strings.TrimSpace(string(e.Run("go", "env", "GOROOT")))
	setDefault(&c.Files, Pick(e, 300, 1_000_000))
	setDefault(&c.ManyFiles, Pick(e, 2, 10)*c.Files)
	setDefault(&c.Tree, Pick(e, goroot+"/src/text", goroot))
	setDefault(&c.SecondTree, Pick(e, goroot+"/src/container", "/usr/include"))
	if c.Bin == "" {
		c.Bin = filepath.Join(c.Work, "bin")
		build := e.Command("go", "build", "-o", c.Bin+"/", "./cmd/...")
		build.Dir = strings.TrimSpace(string(e.Run("go", "list", "-m", "-f", "{{.Dir}}", "github.com/seqfs/seqfs")))
		build.Env = append(build.Env, "CGO_ENABLED=0")
		e.Start(build).Wait()
	}
	c.Bin = Must(filepath.Abs(c.Bin))
	return c
}

func setDefault[T comparable](field *T, value T) {
	if *field == *new(T) {
		*field = value
	}
}

// Close frees the work directory.
func (r *Runner) Close() error {
	defer r.lock.Close()
	return removeScratch(r.env.scratch)
}

// Do runs body in a scope of its own.
func (r *Runner) Do(body func(*Env)) error { return r.env.try(body) }

// Run sets a workload up and runs its sides in turns.
func (r *Runner) Run(w Workload) (Result, error) {
	result := Result{Name: w.Name, Title: w.Title, Date: time.Now().UTC().Truncate(time.Second)}
	err := r.Do(func(e *Env) {
		sides := w.Setup(e)
		for _, side := range sides {
			result.Sides = append(result.Sides, side.Name)
		}
		start := time.Now()
		result.Rounds = e.Rounds
		setDefault(&result.Rounds, Pick(e, 1, max(w.Rounds, 1)))
		for round := range result.Rounds {
			for turn := range sides {
				// Each round starts one side later, so that none always follows the same other.
				side := sides[(round+turn)%len(sides)]
				if round == 0 || !side.Once || e.Rounds > 0 {
					e.Check(result.add(side.Name, e.trial(w, side)))
				}
			}
		}
		result.Seconds = time.Since(start).Seconds()
		e.Check(result.judge(w.Targets))
	})
	if err != nil {
		return Result{}, fmt.Errorf("%s: %w", w.Name, err)
	}
	return result, nil
}

func (e *Env) trial(w Workload, side Side) outcome {
	run := side.Run
	if side.OwnProcess {
		run = func(t *Trial) { t.runInChild(w.Name, side.Name) }
	}
	var t Trial
	err := e.try(func(inner *Env) {
		t.Env = inner
		t.Sync()
		run(&t)
	})
	if err != nil {
		e.Failf("%s: %w", side.Name, err)
	}
	return t.outcome
}
