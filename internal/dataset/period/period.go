// Package period maps times to the names of segments, and back.
package period

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

// Step is how much time one segment holds.
type Step string

// The steps.
const (
	Daily    Step = "daily"
	Weekly   Step = "weekly"
	Biweekly Step = "biweekly"
	Monthly  Step = "monthly"
	Yearly   Step = "yearly"
	Single   Step = "single"
)

// Steps lists them all.
var Steps = []Step{Daily, Weekly, Biweekly, Monthly, Yearly, Single}

// Of returns the period that holds t, and its segment's name without an extension.
func (s Step) Of(t meta.Time) (stem string, span meta.Interval) {
	year, month, day := t.UTC().Date()
	at := func(month time.Month, day int) meta.Time {
		return meta.TimeOf(time.Date(year, month, day, 0, 0, 0, 0, time.UTC))
	}
	monthStem, monthEnd := fmt.Sprintf("%04d/%02d", year, month), at(month+1, 1)
	switch s {
	case Daily:
		return fmt.Sprintf("%s-%02d", monthStem, day), meta.Interval{Start: at(month, day), End: at(month, day+1)}
	case Weekly:
		week := (day - 1) / 7
		return fmt.Sprintf("%s-%d", monthStem, week+1), meta.Interval{Start: at(month, week*7+1), End: min(at(month, week*7+8), monthEnd)}
	case Biweekly:
		if day <= 15 {
			return monthStem + "-1", meta.Interval{Start: at(month, 1), End: at(month, 16)}
		}
		return monthStem + "-2", meta.Interval{Start: at(month, 16), End: monthEnd}
	case Monthly:
		return monthStem, meta.Interval{Start: at(month, 1), End: monthEnd}
	case Yearly:
		return fmt.Sprintf("%02d/%04d", year/100, year), meta.Interval{Start: at(1, 1), End: at(13, 1)}
	}
	return "all", meta.Always
}

// Parse returns the period of a name that [Step.Of] gives, and false for any other.
func (s Step) Parse(stem string) (meta.Interval, bool) {
	dir, base, _ := strings.Cut(stem, "/")
	first, second, _ := strings.Cut(base, "-")
	// A part that is no number reads as 0, and fails the comparison below.
	year, _ := strconv.Atoi(dir)
	month, _ := strconv.Atoi(first)
	day, _ := strconv.Atoi(second)
	switch s {
	case Weekly:
		day = (day-1)*7 + 1
	case Biweekly:
		day = (day-1)*15 + 1
	case Monthly:
		day = 1
	case Yearly:
		year, month, day = month, 1, 1
	case Single:
		return meta.Always, stem == "all"
	}
	start, err := meta.Date(year, month, day, 0, 0, 0)
	if err != nil {
		return meta.Interval{}, false
	}
	name, span := s.Of(meta.TimeOf(start))
	return span, name == stem
}

// ParseAny returns all the time that a name could stand for under any step. A
// name of no step could hold anything.
func ParseAny(stem string) meta.Interval {
	hull, found := meta.Always, false
	for _, step := range Steps {
		if span, ok := step.Parse(stem); ok && found {
			hull = meta.Interval{Start: min(hull.Start, span.Start), End: max(hull.End, span.End)}
		} else if ok {
			hull, found = span, true
		}
	}
	return hull
}

// OfDirectory returns the year or the century that a directory of segments holds.
func OfDirectory(name string) (meta.Interval, bool) {
	number, err := strconv.ParseUint(name, 10, 16)
	year, years := int(number), 1
	if len(name) == 2 {
		year, years = year*100, 100
	}
	if err != nil || len(name) != 2 && len(name) != 4 {
		return meta.Always, false
	}
	start := time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)
	return meta.Interval{Start: meta.TimeOf(start), End: meta.TimeOf(start.AddDate(years, 0, 0))}, true
}
