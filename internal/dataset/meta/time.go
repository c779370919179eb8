package meta

import (
	"fmt"
	"math"
	"strconv"
	"time"
)

// Time is a reference time, in microseconds since 1970 UTC.
type Time int64

// Lengths of time.
const (
	Second Time = 1e6
	Day         = 86400 * Second
)

// TimeOf drops what is finer than a microsecond.
func TimeOf(t time.Time) Time { return Time(t.UnixMicro()) }

// UTC converts the time.
func (t Time) UTC() time.Time { return time.UnixMicro(int64(t)).UTC() }

// String gives text that sorts as the times do.
func (t Time) String() string {
	if t%Second == 0 {
		return t.UTC().Format(time.DateTime)
	}
	return t.UTC().Format(time.DateTime + ".000000")
}

// ParseTime reads what [Time.String] writes.
func ParseTime(text string) (Time, error) {
	parsed, err := time.Parse(time.DateTime, text)
	return TimeOf(parsed), err
}

// Date refuses a date that does not exist, or is outside the years 1 to 9999.
func Date(year, month, day, hour, minute, second int) (time.Time, error) {
	t := time.Date(year, time.Month(month), day, hour, minute, second, 0, time.UTC)
	y, m, d := t.Date()
	if year < 1 || year > 9999 || y != year || int(m) != month || d != day || hour > 23 || minute > 59 || second > 59 {
		return t, fmt.Errorf("impossible date %04d-%02d-%02d %02d:%02d:%02d", year, month, day, hour, minute, second)
	}
	return t, nil
}

// Interval is the times from Start up to, but not including, End.
type Interval struct{ Start, End Time }

// Always holds every time.
var Always = Interval{math.MinInt64, math.MaxInt64}

// Contains reports whether t is inside.
func (i Interval) Contains(t Time) bool { return i.Start <= t && t < i.End }

// Overlaps reports whether the two have a time in common.
func (i Interval) Overlaps(other Interval) bool {
	return max(i.Start, other.Start) < min(i.End, other.End)
}

// Duration is a length of time as GRIB gives it. Months do not convert to seconds.
type Duration struct{ Seconds, Months int64 }

var units = map[int]Duration{
	0: {Seconds: 60}, 1: {Seconds: 3600}, 2: {Seconds: 86400},
	3: {Months: 1}, 4: {Months: 12}, 5: {Months: 120}, 6: {Months: 360}, 7: {Months: 1200},
	10: {Seconds: 3 * 3600}, 11: {Seconds: 6 * 3600}, 12: {Seconds: 12 * 3600}, 13: {Seconds: 1}, 254: {Seconds: 1},
}

// DurationOf counts units of WMO code table 4.4.
func DurationOf(count int64, unit int) (_ Duration, known bool) {
	one, known := units[unit]
	return Duration{one.Seconds * count, one.Months * count}, known
}

// DurationText is the canonical text of so many units, known or not.
func DurationText(count int64, unit int) string {
	if duration, known := DurationOf(count, unit); known || count == 0 {
		return duration.String()
	}
	return fmt.Sprintf("%du%d", count, unit)
}

func (d Duration) String() string {
	switch {
	case d.Months != 0:
		return strconv.FormatInt(d.Months, 10) + "mo"
	case d.Seconds%3600 == 0:
		return strconv.FormatInt(d.Seconds/3600, 10) + "h"
	case d.Seconds%60 == 0:
		return strconv.FormatInt(d.Seconds/60, 10) + "m"
	}
	return strconv.FormatInt(d.Seconds, 10) + "s"
}

// TimerangeGRIB1 is the text of an edition 1 time range.
func TimerangeGRIB1(indicator, unit int, p1, p2 int64) string {
	if indicator == 10 { // one period, in both bytes
		p1, p2 = p1<<8|p2, 0
	}
	switch unit { // edition 1 has other meanings for these
	case 13:
		p1, p2, unit = p1*15, p2*15, 0
	case 14:
		p1, p2, unit = p1*30, p2*30, 0
	}
	return Styled("GRIB1", int64(indicator)) + "," + DurationText(p1, unit) + "," + DurationText(p2, unit)
}
