package harness

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"
)

const childVariable = "SEQFS_BENCH_TRIAL"

// order tells a child process which trial to run.
type order struct {
	Config         Config
	Scratch        string
	Workload, Side string
}

func (o order) outcomePath() string { return filepath.Join(o.Scratch, "outcome.json") }

func (t *Trial) runInChild(workload, side string) {
	o := order{t.Config, t.scratch, workload, side}
	cmd := t.Command(Must(os.Executable()))
	cmd.Env = append(cmd.Env, childVariable+"="+string(Must(json.Marshal(o))))
	peak := t.Start(cmd).Wait()
	t.Check(json.Unmarshal(Must(os.ReadFile(o.outcomePath())), &t.outcome))
	t.Record(Memory, Bytes, peak)
}

// ServeChild runs one trial and exits, if this process was started for a side with
// OwnProcess set. Call it first in main and in TestMain.
func ServeChild(all []Workload) {
	text, ok := os.LookupEnv(childVariable)
	if !ok {
		return
	}
	if err := serve(text, all); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func serve(text string, all []Workload) error {
	var o order
	if err := json.Unmarshal([]byte(text), &o); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	root := &Env{Config: o.Config, ctx: ctx, logf: func(string, ...any) {}, scratch: o.Scratch}
	return root.try(func(e *Env) {
		w := all[slices.IndexFunc(all, func(w Workload) bool { return w.Name == o.Workload })]
		sides := w.Setup(e)
		side := sides[slices.IndexFunc(sides, func(s Side) bool { return s.Name == o.Side })]
		side.OwnProcess = false
		e.Check(os.WriteFile(o.outcomePath(), Must(json.Marshal(e.trial(w, side))), 0o644))
	})
}
