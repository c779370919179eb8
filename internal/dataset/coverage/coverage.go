// Package coverage finds and draws the periods for which a dataset has data.
package coverage

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/seqfs/seqfs/dataset"
	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/period"
)

// Legend explains the marks of [Chart.Rows].
const Legend = "# data   + under half the usual count   a archived   . none"

// Gap is a run of periods with no data, between two that have some. End is exclusive.
type Gap struct {
	Start   time.Time `json:"start"`
	End     time.Time `json:"end"`
	Periods int       `json:"periods"`
}

// Chart has a mark for each period from the first with data to the last.
type Chart struct {
	Rows []string
	Gaps []Gap
}

type row struct{ label, marks string }

// Of charts a dataset's periods. It is empty for the step "single".
func Of(stepName string, periods []dataset.Period) Chart {
	step, chart := period.Step(stepName), Chart{Gaps: []Gap{}}
	marks, whole := marksOf(step, periods)
	if len(marks) == 0 {
		return chart
	}
	var rows []row
	_, first := rowOf(step, whole.Start)
	for t := first; t < whole.End; {
		_, span := step.Of(t)
		if label, start := rowOf(step, t); start == t {
			rows = append(rows, row{label: label})
		}
		mark := marks[t]
		if t < whole.Start {
			mark = " "
		} else if mark == "" {
			mark = "."
			if last := len(chart.Gaps) - 1; last < 0 || !chart.Gaps[last].End.Equal(t.UTC()) {
				chart.Gaps = append(chart.Gaps, Gap{Start: t.UTC()})
			}
			gap := &chart.Gaps[len(chart.Gaps)-1]
			gap.End, gap.Periods = span.End.UTC(), gap.Periods+1
		}
		rows[len(rows)-1].marks += mark
		t = span.End
	}
	chart.Rows = fold(rows)
	return chart
}

func marksOf(step period.Step, periods []dataset.Period) (marks map[meta.Time]string, whole meta.Interval) {
	periods = slices.DeleteFunc(slices.Clone(periods), func(p dataset.Period) bool { return p.Count == 0 || p.End.IsZero() || step == period.Single })
	var counts []int64
	for _, p := range periods {
		counts = append(counts, p.Count)
	}
	slices.Sort(counts)
	marks, whole = map[meta.Time]string{}, meta.Interval{Start: meta.Always.End, End: meta.Always.Start}
	for _, p := range periods {
		mark := "#"
		if 2*p.Count < counts[len(counts)/2] {
			mark = "+"
		} else if p.Archived {
			mark = "a"
		}
		// An archive may have had another step.
		for t := meta.TimeOf(p.Start); t < meta.TimeOf(p.End); {
			_, span := step.Of(t)
			marks[span.Start], t = mark, span.End
			whole = meta.Interval{Start: min(whole.Start, span.Start), End: max(whole.End, span.End)}
		}
	}
	return marks, whole
}

// rowOf returns the row that holds a time: a month of days, a decade of years, or else a year.
func rowOf(step period.Step, t meta.Time) (label string, start meta.Time) {
	year, month, _ := t.UTC().Date()
	switch label = fmt.Sprintf("%04d-%02d", year, month); step {
	case period.Daily:
	case period.Yearly:
		year -= year % 10
		fallthrough
	default:
		label, month = fmt.Sprintf("%04d", year), time.January
	}
	return label, meta.TimeOf(time.Date(year, month, 1, 0, 0, 0, 0, time.UTC))
}

// fold puts one line for a long run of rows that are all of one mark.
func fold(rows []row) (lines []string) {
	const shortest = 4
	only := func(r row) string {
		if strings.Trim(r.marks, r.marks[:1]) == "" {
			return map[byte]string{'#': "all there", 'a': "all there, archived", '+': "all under half", '.': "none"}[r.marks[0]]
		}
		return ""
	}
	for len(rows) > 0 {
		run := 1
		for run < len(rows)-1 && only(rows[0]) != "" && only(rows[run]) == only(rows[0]) {
			run++
		}
		if run < shortest {
			lines, rows = append(lines, rows[0].label+" "+rows[0].marks), rows[1:]
			continue
		}
		lines, rows = append(lines, rows[0].label+" to "+rows[run-1].label+": "+only(rows[0])), rows[run:]
	}
	return lines
}
