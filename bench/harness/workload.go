// Package harness runs workloads on seqfs and its peers in turns, and checks
// that all sides did the same work.
//
// As in package testing, the methods of [Env] and [Trial] do not return errors: a
// failure ends the workload, runs its clean-ups and is reported by [Runner.Run].
// Call them only from the goroutine that the harness started.
package harness

import (
	"fmt"
	"slices"
	"strings"
)

// Workload is one piece of work, done by seqfs and by its peers.
type Workload struct {
	// Name is "suite/workload".
	Name  string
	Title string
	// Rounds is how often each side runs at full size, unless the user says.
	Rounds int
	// Setup builds the fixtures and returns the sides, seqfs's first.
	Setup   func(*Env) []Side
	Targets []Target
}

// Side is one contestant in a workload.
type Side struct {
	Name string
	// Run does one round.
	Run func(*Trial)
	// Once makes a slow side run in the first round only, unless the user asks for
	// a number of rounds.
	Once bool
	// OwnProcess runs each round in a new process, which calls Setup again, and
	// records that process's peak anonymous memory as the metric [Memory].
	OwnProcess bool
}

// Memory is the usual name of the metric for peak anonymous memory.
const Memory = "memory"

// Unit is what a metric counts. For every metric, less is better.
type Unit string

// The units of metrics.
const (
	Seconds Unit = "seconds"
	Bytes   Unit = "bytes"
	Count   Unit = "count"
)

// MiB is for limits on memory.
const MiB = 1 << 20

// Rule says how a [Target] compares.
type Rule string

// The rules of targets.
const (
	RuleBeats  Rule = "beats"  // peer / ours is at least Goal
	RuleWithin Rule = "within" // ours / peer is at most Goal
	RuleAtMost Rule = "at_most"
)

// Target is what one side's median must reach.
type Target struct {
	Metric string  `json:"metric"`
	Side   string  `json:"side"`
	Rule   Rule    `json:"rule"`
	Goal   float64 `json:"goal"`
	// Peers are compared by the best of their medians.
	Peers []string `json:"peers,omitempty"`
}

// Beats asks that a side be factor times as fast, or as small, as the best of the peers.
func Beats(metric, side string, factor float64, peers ...string) Target {
	return Target{metric, side, RuleBeats, factor, peers}
}

// Within asks that a side cost at most factor times what the best of the peers does.
func Within(metric, side string, factor float64, peers ...string) Target {
	return Target{metric, side, RuleWithin, factor, peers}
}

// AtMost sets a limit in the metric's own unit.
func AtMost(metric, side string, limit float64) Target {
	return Target{metric, side, RuleAtMost, limit, nil}
}

func (w Workload) matches(name string) bool {
	return w.Name == name || strings.HasPrefix(w.Name, name+"/")
}

// Select returns the workloads that names picks, or all without any, less those
// that skip picks. A name is a suite's or a workload's.
func Select(all []Workload, names, skip []string) ([]Workload, error) {
	for _, name := range slices.Concat(names, skip) {
		if !slices.ContainsFunc(all, func(w Workload) bool { return w.matches(name) }) {
			return nil, fmt.Errorf("no suite or workload is called %q; the command \"list\" shows them", name)
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(w Workload) bool {
		picked := len(names) == 0 || slices.ContainsFunc(names, w.matches)
		return !picked || slices.ContainsFunc(skip, w.matches)
	}), nil
}
