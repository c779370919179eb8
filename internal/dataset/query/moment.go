package query

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

type unit int

const (
	year unit = iota
	month
	day
	hour
	minute
	second
)

// length is the shortest that the unit can be.
func (u unit) length() meta.Time {
	return [...]meta.Time{365 * meta.Day, 28 * meta.Day, meta.Day, 3600 * meta.Second, 60 * meta.Second, meta.Second}[u]
}

type amount struct {
	count int
	unit  unit
}

var timeUnits = func() map[string]amount {
	units := map[string]amount{}
	for names, one := range map[string]amount{
		"y year years": {1, year}, "mo month months": {1, month}, "w week weeks": {7, day}, "d day days": {1, day},
		"h hour hours": {1, hour}, "m min minute minutes": {1, minute}, "s sec second seconds": {1, second},
	} {
		for name := range strings.FieldsSeq(names) {
			units[name] = one
		}
	}
	return units
}()

// moment is a time known only so precisely, which makes it an interval.
type moment struct {
	time.Time
	precision unit
}

func (m moment) add(by amount) moment {
	m.precision = max(m.precision, by.unit)
	if by.unit >= day {
		m.Time = time.Unix(m.Unix()+int64(by.count)*int64(by.unit.length()/meta.Second), 0).UTC()
		return m
	}
	if by.unit == year {
		by.count *= 12
	}
	dayOfMonth := m.Day()
	if m.Time = m.AddDate(0, by.count, 0); m.Day() != dayOfMonth {
		m.Time = m.AddDate(0, 0, -m.Day()) // a month before 31 March is the end of February
	}
	return m
}

// floor drops all that is finer than the precision.
func (m moment) floor() moment {
	parts := [...]int{m.Year(), int(m.Month()), m.Day(), m.Hour(), m.Minute(), m.Second()}
	copy(parts[m.precision+1:], []int{0, 1, 1, 0, 0, 0}[m.precision+1:])
	m.Time = time.Date(parts[0], time.Month(parts[1]), parts[2], parts[3], parts[4], parts[5], 0, time.UTC)
	return m
}

func (m moment) interval() meta.Interval {
	return meta.Interval{Start: meta.TimeOf(m.Time), End: meta.TimeOf(m.add(amount{1, m.precision}).Time)}
}

func (m moment) shift(amounts []amount, backward bool) (moment, error) {
	for _, by := range amounts {
		if backward {
			by.count = -by.count
		}
		if m = m.add(by); m.Year() < 1 || m.Year() > 9999 {
			return m, errors.New("the date is outside the years 1 to 9999")
		}
	}
	return m, nil
}

func isDigits(token string) bool { return token != "" && strings.Trim(token, "0123456789") == "" }

func (p *timeParser) atAmount() bool {
	_, isUnit := timeUnits[p.peek(1)]
	return isUnit && (isDigits(p.peek(0)) || p.peek(0) == "a" || p.peek(0) == "an")
}

func (p *timeParser) amounts() (amounts []amount, err error) {
	if !p.atAmount() {
		return nil, p.unexpected("a length of time, such as 3 days or 6h")
	}
	for p.atAmount() {
		count := int64(1)
		if token := p.take(); isDigits(token) {
			if count, err = strconv.ParseInt(token, 10, 32); err != nil {
				return nil, fmt.Errorf("%.40s is too large", token)
			}
		}
		one := timeUnits[p.take()]
		amounts = append(amounts, amount{one.count * int(count), one.unit})
		p.accept("and")
	}
	return amounts, nil
}

var namedClocks = map[string]string{"noon": "12", "midday": "12", "midnight": "00"}

func (p *timeParser) atClock() bool {
	token := p.peek(0)
	return namedClocks[token] != "" || strings.Contains(token, ":") || isDigits(token) && len(token) <= 2 && !p.atAmount()
}

func (p *timeParser) clock() (meta.Time, unit, error) {
	token := p.take()
	p.accept("z", "utc")
	if named := namedClocks[token]; named != "" {
		token = named
	}
	return parseClock(token)
}

func parseClock(token string) (clock meta.Time, precision unit, err error) {
	precision = day
	for part := range strings.SplitSeq(token, ":") {
		number, err := strconv.ParseUint(part, 10, 8)
		if precision++; err != nil || precision > second || number > 59 || precision == hour && number > 23 {
			return 0, hour, fmt.Errorf("%.40q is not a time of day", token)
		}
		clock += meta.Time(number) * precision.length()
	}
	return clock, precision, nil
}

func (p *timeParser) moment(depth int) (at moment, err error) {
	const deepest = 16
	if p.atAmount() && depth < deepest {
		at, err = p.relativeMoment(depth)
	} else {
		at, err = p.date()
	}
	if err == nil && at.precision == day && (p.accept("t") != "" || p.atClock()) {
		var clock meta.Time
		clock, at.precision, err = p.clock()
		at.Time = (meta.TimeOf(at.Time) + clock).UTC()
	}
	p.accept("z", "utc")
	for err == nil && (p.peek(0) == "+" || p.peek(0) == "-") {
		backward := p.take() == "-"
		if strings.Contains(p.peek(0), ":") {
			return at, errors.New("time zones are not supported; give the time in UTC")
		}
		var amounts []amount
		if amounts, err = p.amounts(); err == nil {
			at, err = at.shift(amounts, backward)
		}
	}
	return at, err
}

func (p *timeParser) relativeMoment(depth int) (moment, error) {
	amounts, err := p.amounts()
	if err != nil {
		return moment{}, err
	}
	direction := p.accept("ago", "before", "after", "from")
	switch direction {
	case "":
		return moment{}, p.unexpected("ago, before or after")
	case "ago":
		at, err := moment{p.now, year}.shift(amounts, true)
		return at.floor(), err
	}
	base, err := p.moment(depth + 1)
	if err != nil {
		return base, err
	}
	return base.shift(amounts, direction == "before")
}

func (p *timeParser) date() (moment, error) {
	today := moment{p.now, day}.floor()
	switch p.accept("now", "today", "yesterday", "tomorrow", "easter") {
	case "now":
		return moment{p.now, second}.floor(), nil
	case "today":
		return today, nil
	case "yesterday":
		return today.add(amount{-1, day}), nil
	case "tomorrow":
		return today.add(amount{1, day}), nil
	case "easter":
		at, err := p.calendarDate()
		if err != nil || at.precision != year {
			return at, errors.New("easter needs a year, as in easter 2010")
		}
		return moment{easter(at.Year()), day}, nil
	}
	return p.calendarDate()
}

func (p *timeParser) calendarDate() (moment, error) {
	parts := strings.Split(p.peek(0), "-")
	if len(parts[0]) != 4 || !isDigits(parts[0]) {
		return moment{}, p.unexpected("a date such as 2026, 2026-03, 2026-03-04 12:00 or today")
	}
	p.take()
	numbers := [...]int{0, 1, 1}
	for i, part := range parts {
		numbers[i], _ = strconv.Atoi(part) // the tokens hold only digits
	}
	start, err := meta.Date(numbers[0], numbers[1], numbers[2], 0, 0, 0)
	return moment{start, unit(len(parts) - 1)}, err
}

// easter is Easter Sunday in the Gregorian calendar: the Sunday after the first
// tabulated full moon from 21 March on.
func easter(year int) time.Time {
	golden, century := year%19, year/100
	toFullMoon := (19*golden + 15 + century - century/4 - (8*century+13)/25) % 30
	if toFullMoon == 29 || toFullMoon == 28 && golden > 10 {
		toFullMoon--
	}
	fullMoon := time.Date(year, time.March, 21+toFullMoon, 0, 0, 0, 0, time.UTC)
	return fullMoon.AddDate(0, 0, 7-int(fullMoon.Weekday()))
}
