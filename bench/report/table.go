package report

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/seqfs/seqfs/bench/harness"
)

// table is rows of cells, the first being the heading.
type table [][]string

func (t table) writeText(w io.Writer) {
	columns := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	for _, row := range t {
		fmt.Fprintln(columns, "  "+strings.Join(row, "\t"))
	}
	columns.Flush()
	fmt.Fprintln(w)
}

func (t table) writeMarkdown(w io.Writer) {
	for i, row := range t {
		fmt.Fprintf(w, "| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Fprintf(w, "|%s\n", strings.Repeat("---|", len(row)))
		}
	}
	fmt.Fprintln(w)
}

// Print shows one workload's figures and targets.
func Print(w io.Writer, result harness.Result) {
	fmt.Fprintf(w, "%s: %s\n  %s in %s; each did: %s\n\n",
		result.Name, result.Title, rounds(result), quantity(result.Seconds, harness.Seconds), result.Work)
	figures(result).writeText(w)
	if len(result.Verdicts) > 0 {
		verdicts(result).writeText(w)
	}
}

// PrintSummary shows how long each suite took, and the targets that were missed.
func PrintSummary(w io.Writer, results []harness.Result) {
	times := table{{"Suite", "Took"}}
	seconds := map[string]float64{}
	for _, result := range results {
		suite, _, _ := strings.Cut(result.Name, "/")
		if _, seen := seconds[suite]; !seen {
			times = append(times, []string{suite, ""})
		}
		seconds[suite] += result.Seconds
	}
	for _, row := range times[1:] {
		row[1] = quantity(seconds[row[0]], harness.Seconds)
	}
	times.writeText(w)

	all := verdicts(results...)
	missed := slices.DeleteFunc(slices.Clone(all), func(row []string) bool { return row[len(row)-1] == met })
	fmt.Fprintf(w, "%d of %d targets met\n", len(all)-len(missed), len(all)-1)
	if len(missed) > 1 {
		missed.writeText(w)
	}
}

// figures has a row for each side, and in each cell the median and its ratio to the first side's.
func figures(result harness.Result) table {
	var metrics []string
	for _, f := range result.Figures {
		if !slices.Contains(metrics, f.Metric) {
			metrics = append(metrics, f.Metric)
		}
	}
	t := table{append([]string{""}, metrics...)}
	for i, side := range result.Sides {
		row := []string{side}
		for _, metric := range metrics {
			cell := "-"
			if f := result.Figure(metric, side); f != nil {
				cell = quantity(f.Median, f.Unit)
				if first := result.Figure(metric, result.Sides[0]); i > 0 && first != nil && first.Median > 0 {
					cell += " (" + ratio(f.Median/first.Median) + ")"
				}
			}
			row = append(row, cell)
		}
		t = append(t, row)
	}
	return t
}

const met = "met"

func verdicts(results ...harness.Result) table {
	t := table{{"Workload", "Metric", "Side", "Reached", "Target", ""}}
	for _, result := range results {
		for _, v := range result.Verdicts {
			reached, goal := quantity(v.Reached, v.Unit), "at most "+quantity(v.Goal, v.Unit)
			switch v.Rule {
			case harness.RuleBeats:
				better := " as fast as "
				if v.Unit != harness.Seconds {
					better = " less than "
				}
				reached, goal = ratio(v.Reached)+better+v.Peer, "at least "+ratio(v.Goal)
			case harness.RuleWithin:
				reached, goal = ratio(v.Reached)+" the cost of "+v.Peer, "at most "+ratio(v.Goal)
			}
			outcome := "MISSED"
			if v.Met {
				outcome = met
			}
			t = append(t, []string{result.Name, v.Metric, v.Side, reached, goal, outcome})
		}
	}
	return t
}

// rounds also names the sides that ran less often than the rest.
func rounds(result harness.Result) string {
	if result.Rounds == 1 {
		return "1 round"
	}
	once := slices.DeleteFunc(slices.Clone(result.Sides), func(side string) bool {
		return slices.ContainsFunc(result.Figures, func(f harness.Figure) bool { return f.Side == side && len(f.Samples) > 1 })
	})
	if len(once) > 0 {
		return fmt.Sprintf("%d rounds (1 for %s)", result.Rounds, strings.Join(once, ", "))
	}
	return fmt.Sprintf("%d rounds", result.Rounds)
}

func ratio(value float64) string { return number(value) + "x" }

func quantity(value float64, unit harness.Unit) string {
	switch {
	case unit == harness.Count:
		return number(value)
	case unit == harness.Bytes:
		names := []string{"B", "KiB", "MiB", "GiB"}
		for value >= 1024 && len(names) > 1 {
			value, names = value/1024, names[1:]
		}
		return number(value) + " " + names[0]
	case value < 1e-3:
		return number(value*1e6) + " µs"
	case value < 1:
		return number(value*1e3) + " ms"
	}
	return number(value) + " s"
}

// number keeps three significant digits, and all those before the point.
func number(value float64) string {
	if math.Abs(value) >= 100 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'g', 3, 64)
}
