// Package report keeps results in a file and shows them as tables and as a chart.
package report

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"github.com/seqfs/seqfs/bench/harness"
)

// Results is the contents of a results file.
type Results struct {
	Size      string           `json:"size"`
	Machine   harness.Machine  `json:"machine"`
	Workloads []harness.Result `json:"workloads"`
}

// Load reads a results file.
func Load(path string) (Results, error) {
	var results Results
	text, err := os.ReadFile(path)
	if err != nil {
		return results, err
	}
	if err := json.Unmarshal(text, &results); err != nil {
		return results, fmt.Errorf("%s is no results file: %w", path, err)
	}
	if results.Size == "" {
		return results, fmt.Errorf("%s is no results file: it names no size", path)
	}
	return results, nil
}

// Save writes a results file.
func (r Results) Save(path string) error {
	text, err := json.MarshalIndent(r, "", " ")
	if err != nil {
		return err
	}
	return replaceFile(path, append(text, '\n'))
}

// Update puts a result in place of the same workload's last one, and keeps the
// workloads in the order of all.
func (r *Results) Update(result harness.Result, all []harness.Workload) {
	r.Workloads = slices.DeleteFunc(r.Workloads, func(old harness.Result) bool { return old.Name == result.Name })
	r.Workloads = append(r.Workloads, result)
	place := func(result harness.Result) int {
		return slices.IndexFunc(all, func(w harness.Workload) bool { return w.Name == result.Name })
	}
	slices.SortStableFunc(r.Workloads, func(a, b harness.Result) int { return place(a) - place(b) })
}

func replaceFile(path string, contents []byte) error {
	if err := os.WriteFile(path+".new", contents, 0o644); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}
