package harness

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Result is what one workload measured.
type Result struct {
	Name   string    `json:"name"`
	Title  string    `json:"title"`
	Date   time.Time `json:"date"`
	Rounds int       `json:"rounds"`
	// Seconds is how long all rounds took, without building fixtures.
	Seconds float64 `json:"seconds"`
	// Work is what every side did in every round.
	Work     string    `json:"work"`
	Sides    []string  `json:"sides"`
	Figures  []Figure  `json:"figures"`
	Verdicts []Verdict `json:"verdicts"`
}

// Figure is one metric of one side.
type Figure struct {
	Metric  string    `json:"metric"`
	Side    string    `json:"side"`
	Unit    Unit      `json:"unit"`
	Median  float64   `json:"median"`
	Samples []float64 `json:"samples"`
}

// Verdict is a target and what came of it.
type Verdict struct {
	Target
	Unit Unit `json:"unit"`
	// Peer is the best of the target's peers.
	Peer string `json:"peer,omitempty"`
	// Reached compares with the target's Goal.
	Reached float64 `json:"reached"`
	Met     bool    `json:"met"`
}

// Figure returns nil for a metric that the side did not record.
func (r *Result) Figure(metric, side string) *Figure {
	for i, f := range r.Figures {
		if f.Metric == metric && f.Side == side {
			return &r.Figures[i]
		}
	}
	return nil
}

func (r *Result) add(side string, o outcome) error {
	work := strings.Join(o.Work, "; ")
	if work == "" || len(o.Samples) == 0 {
		return fmt.Errorf("%s must record a metric and say what it did", side)
	}
	setDefault(&r.Work, work)
	if work != r.Work {
		return fmt.Errorf("the sides did different work:\n  %s: %s\n  %s: %s", r.Sides[0], r.Work, side, work)
	}
	for _, s := range o.Samples {
		if r.Figure(s.Metric, side) == nil {
			r.Figures = append(r.Figures, Figure{Metric: s.Metric, Side: side, Unit: s.Unit})
		}
		f := r.Figure(s.Metric, side)
		f.Samples = append(f.Samples, s.Value)
		f.Median = Median(f.Samples)
	}
	return nil
}

// Median returns the middle of at least one value.
func Median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

func (r *Result) judge(targets []Target) error {
	for _, target := range targets {
		for _, side := range append([]string{target.Side}, target.Peers...) {
			if r.Figure(target.Metric, side) == nil {
				return fmt.Errorf("a target needs %q of %q, which was not recorded", target.Metric, side)
			}
		}
		ours := r.Figure(target.Metric, target.Side)
		v := Verdict{Target: target, Unit: ours.Unit}
		var best float64
		for _, peer := range target.Peers {
			if median := r.Figure(target.Metric, peer).Median; v.Peer == "" || median < best {
				v.Peer, best = peer, median
			}
		}
		if target.Rule != RuleAtMost && (best <= 0 || ours.Median <= 0) {
			return fmt.Errorf("%q has no ratio: %s has %v and %q has %v", target.Metric, target.Side, ours.Median, v.Peer, best)
		}
		switch target.Rule {
		case RuleBeats:
			v.Reached = best / ours.Median
			v.Met = v.Reached >= v.Goal
		case RuleWithin:
			v.Reached = ours.Median / best
			v.Met = v.Reached <= v.Goal
		case RuleAtMost:
			v.Reached = ours.Median
			v.Met = v.Reached <= v.Goal
		}
		r.Verdicts = append(r.Verdicts, v)
	}
	return nil
}
