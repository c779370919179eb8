// Package timespec reads the times and ages that users type.
package timespec

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	timeExamples = `write it like 2026-03-04, "2026-03-04 15:30:00", 2026-03-04T15:30:00+01:00, @1772638200 or an age such as 90m or 2d`
	ageExamples  = "write it like 30s, 90m, 12h, 2d, 1w or 1d12h"
	maxLength    = 100
)

var (
	calendarForm = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)(?:[T ] *(\d\d:\d\d)(:\d\d(?:[.,]\d+)?)? *(Z|UTC|[+-]\d\d(?::?\d\d)?)?)?$`)
	unixForm     = regexp.MustCompile(`^@(-?\d+(?:\.\d+)?)$`)
	unclearForm  = regexp.MustCompile(`^\d\d?[/.-]\d\d?[/.-]\d{2,4}\b`)
	ageTerm      = regexp.MustCompile(`^(\d+(?:\.\d+)?) *([a-zA-Z]+) *`)

	// Stores keep times as nanoseconds in 64 bits.
	earliest, latest = time.Unix(0, math.MinInt64).UTC(), time.Unix(0, math.MaxInt64).UTC()
)

// Parse reads RFC 3339 (a space may stand for the T, and the seconds may be left
// out), a date, "@" and Unix seconds, "now", or an age counted back from now.
// Without a zone the time is UTC. A time before 1677 or after 2262 becomes the
// nearest that a store can hold, so the result is never the zero time.
func Parse(text string, now time.Time) (time.Time, error) {
	if len(text) > maxLength {
		return time.Time{}, fmt.Errorf("%.20q... is too long for a time; %s", text, timeExamples)
	}
	parsed, err := parse(strings.TrimSpace(text), now)
	switch {
	case err != nil:
		return time.Time{}, fmt.Errorf("%q %w; %s", text, err, timeExamples)
	case parsed.Before(earliest):
		return earliest, nil
	case parsed.After(latest):
		return latest, nil
	}
	return parsed.UTC(), nil
}

func parse(text string, now time.Time) (time.Time, error) {
	if parts := calendarForm.FindStringSubmatch(strings.ToUpper(text)); parts != nil {
		return parseCalendar(parts[1], parts[2], parts[3], parts[4])
	}
	if parts := unixForm.FindStringSubmatch(text); parts != nil {
		nanos := scale(parts[1], time.Second)
		if !nanos.IsInt64() {
			return time.Time{}, errors.New("is out of range: the number after @ counts seconds, not milliseconds")
		}
		return time.Unix(0, nanos.Int64()), nil
	}
	if strings.EqualFold(text, "now") {
		return now, nil
	}
	if unclearForm.MatchString(text) {
		return time.Time{}, errors.New("is ambiguous: put the year first, then the month")
	}
	if age, ok := parseAge(strings.TrimSuffix(text, " ago")); ok {
		return now.Add(-age), nil
	}
	return time.Time{}, errors.New("is not a time")
}

func parseCalendar(date, clock, seconds, zone string) (time.Time, error) {
	if clock == "" {
		clock = "00:00"
	}
	if seconds == "" {
		seconds = ":00"
	}
	if zone == "" || zone == "UTC" || zone == "Z" {
		zone = "+00"
	}
	zone = (strings.ReplaceAll(zone, ":", "") + "00")[:len("+0000")]
	parsed, err := time.Parse("2006-01-02 15:04:05-0700", date+" "+clock+seconds+zone)
	if minutes, _ := strconv.Atoi(zone[3:]); err != nil || zone[1:3] > "23" || minutes > 59 {
		return time.Time{}, errors.New("does not exist")
	}
	return parsed, nil
}

// ParseAge reads a length of time such as "90m", "2d" or "1d12h", or "0".
func ParseAge(text string) (time.Duration, error) {
	trimmed := strings.TrimSpace(text)
	if age, ok := parseAge(trimmed); ok || trimmed == "0" {
		return age, nil
	}
	return 0, fmt.Errorf("%.*q is not an age; %s", maxLength, text, ageExamples)
}

func parseAge(text string) (time.Duration, bool) {
	if text == "" || len(text) > maxLength {
		return 0, false
	}
	total := new(big.Int)
	for text != "" {
		term := ageTerm.FindStringSubmatch(text)
		if term == nil || unit(term[2]) == 0 {
			return 0, false
		}
		total.Add(total, scale(term[1], unit(term[2])))
		text = text[len(term[0]):]
	}
	return time.Duration(total.Int64()), total.IsInt64()
}

// unit returns 0 for months and years, which have no fixed length, and for "M",
// which could be months or minutes.
func unit(name string) time.Duration {
	if name == "M" {
		return 0
	}
	switch strings.ToLower(name) {
	case "ms":
		return time.Millisecond
	case "s", "sec", "second", "seconds":
		return time.Second
	case "m", "min", "minute", "minutes":
		return time.Minute
	case "h", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return 24 * time.Hour
	case "w", "week", "weeks":
		return 7 * 24 * time.Hour
	}
	return 0
}

// scale multiplies a decimal number exactly, where a float would round a stamp.
func scale(decimal string, by time.Duration) *big.Int {
	number, _ := new(big.Rat).SetString(decimal)
	number.Mul(number, big.NewRat(int64(by), 1))
	return new(big.Int).Quo(number.Num(), number.Denom())
}

// Format prints a time so that [Parse] reads it back exactly, and so that the
// texts sort as the times do.
func Format(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000000000Z") }
