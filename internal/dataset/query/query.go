// Package query reads and evaluates queries in arkimet's syntax: clauses such as
// "level:GRIB1,100,500 or GRIB1,100,700", all of which must hold, between
// semicolons or newlines.
package query

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/text"
)

// MaxLength is the length of the longest query, in bytes.
const MaxLength = 64 << 10

// ErrInvalid marks a query that cannot be read, or that is not supported.
var ErrInvalid = errors.New("bad query")

// Query selects data. The zero Query selects all.
type Query struct {
	times   [][]timeRule // one rule of each list must hold
	clauses []Clause
}

// Clause is the part of a query about one type of item.
type Clause struct {
	Type         string
	alternatives []matcher
}

type matcher func(value string) bool

// Parse reads a query. With fields, the items are plain values under any names.
// Words such as "today" count from now.
func Parse(source string, fields bool, now time.Time) (Query, error) {
	var q Query
	if len(source) > MaxLength {
		return q, fmt.Errorf("%w: it is longer than the limit of %d KiB", ErrInvalid, MaxLength>>10)
	}
	for _, clause := range split(source, anyOf(";\n")) {
		if clause == "" {
			continue
		}
		if err := q.add(clause, fields, now.UTC()); err != nil {
			return Query{}, fmt.Errorf("%w %.80q: %w", ErrInvalid, clause, err)
		}
	}
	return q, nil
}

func (q *Query) add(source string, fields bool, now time.Time) error {
	written, expression, found := cut(source, anyOf(":"))
	if !found {
		return errors.New(`write it as type:value, for example "reftime:=2026-03-04"`)
	}
	name, err := unquote(written)
	if err != nil {
		return err
	}
	alternatives := split(expression, wordOr)
	if slices.Contains(alternatives, "") {
		return errors.New("a value is missing")
	}
	if strings.EqualFold(written, meta.Reftime) {
		rules := make([]timeRule, len(alternatives))
		for i, alternative := range alternatives {
			if rules[i], err = parseTimeRule(alternative, now); err != nil {
				return err
			}
		}
		q.times = append(q.times, rules)
		return nil
	}
	clause := Clause{Type: meta.Shorten(name)}
	for _, alternative := range alternatives {
		var match matcher
		if fields {
			match, err = parseField(alternative)
		} else {
			match, err = parseItem(strings.ToLower(name), alternative)
		}
		if err != nil {
			return err
		}
		clause.alternatives = append(clause.alternatives, match)
	}
	q.clauses = append(q.clauses, clause)
	return nil
}

// Clauses returns what the query asks of the items.
func (q Query) Clauses() []Clause { return q.clauses }

// Matches reports whether an item satisfies the clause.
func (c Clause) Matches(item meta.Item) bool {
	return strings.EqualFold(item.Type, c.Type) &&
		slices.ContainsFunc(c.alternatives, func(match matcher) bool { return match(item.Value) })
}

// Matches reports whether the query selects a datum.
func (q Query) Matches(t meta.Time, items meta.Set) bool {
	return q.MatchesTime(t) && q.MatchesItems(items)
}

// Matcher returns a [Query.Matches] for one goroutine that tests each item only once.
func (q Query) Matcher() func(t meta.Time, items meta.Set) bool {
	const mostRemembered = 1 << 14
	verdicts := make([]map[meta.Item]bool, len(q.clauses))
	return func(t meta.Time, items meta.Set) bool {
		for i, clause := range q.clauses {
			holds := func(item meta.Item) bool {
				if !strings.EqualFold(item.Type, clause.Type) {
					return false
				}
				verdict, known := verdicts[i][item]
				if !known {
					if verdicts[i] == nil || len(verdicts[i]) > mostRemembered {
						verdicts[i] = map[meta.Item]bool{}
					}
					verdict = clause.Matches(item)
					verdicts[i][item] = verdict
				}
				return verdict
			}
			if !slices.ContainsFunc(items, holds) {
				return false
			}
		}
		return q.MatchesTime(t)
	}
}

// Fingerprint differs between two readings of one text if "today" or "now" has moved on.
func (q Query) Fingerprint() uint64 { return xxhash.Sum64(fmt.Append(nil, q.times)) }

// SelectsAll reports whether the query is empty.
func (q Query) SelectsAll() bool { return len(q.times)+len(q.clauses) == 0 }

// MatchesItems is [Query.Matches] without regard to time.
func (q Query) MatchesItems(items meta.Set) bool {
	for _, clause := range q.clauses {
		if !slices.ContainsFunc(items, clause.Matches) {
			return false
		}
	}
	return true
}

// MatchesTime is [Query.Matches] without regard to items.
func (q Query) MatchesTime(t meta.Time) bool {
	return q.eachClause(func(rule timeRule) bool { return rule.matches(t) })
}

// Overlaps is false if no time in the span can match.
func (q Query) Overlaps(span meta.Interval) bool {
	return q.eachClause(func(rule timeRule) bool { return rule.span.Overlaps(span) })
}

// Covers is true only if every time from first to last matches.
func (q Query) Covers(first, last meta.Time) bool {
	return q.eachClause(func(rule timeRule) bool {
		return rule.matches(first) && (first == last || rule.isContinuous() && rule.matches(last))
	})
}

func (q Query) eachClause(holds func(timeRule) bool) bool {
	for _, rules := range q.times {
		if !slices.ContainsFunc(rules, holds) {
			return false
		}
	}
	return true
}

// Bounds returns an interval outside which nothing matches.
func (q Query) Bounds() meta.Interval {
	bounds := meta.Always
	for _, rules := range q.times {
		hull := rules[0].span
		for _, rule := range rules {
			hull = meta.Interval{Start: min(hull.Start, rule.span.Start), End: max(hull.End, rule.span.End)}
		}
		bounds = intersect(bounds, hull)
	}
	return bounds
}

func intersect(a, b meta.Interval) meta.Interval {
	return meta.Interval{Start: max(a.Start, b.Start), End: min(a.End, b.End)}
}

// A separator returns its length if source starts with it, else 0.
type separator func(source string) int

func anyOf(characters string) separator {
	return func(source string) int {
		if strings.IndexByte(characters, source[0]) >= 0 {
			return 1
		}
		return 0
	}
}

func wordOr(source string) int {
	blank := func(at int) bool { return at == len(source) || source[at] == ' ' || source[at] == '\t' }
	if len(source) >= 3 && blank(0) && strings.EqualFold(source[1:3], "or") && blank(3) {
		return 3
	}
	return 0
}

// cut splits at the first separator outside double quotes, and trims both sides.
func cut(source string, at separator) (before, after string, found bool) {
	quoted := false
	for i := 0; i < len(source); i++ {
		switch {
		case source[i] == '"':
			quoted = !quoted
		case quoted && source[i] == '\\':
			i++
		case !quoted:
			if length := at(source[i:]); length > 0 {
				return trim(source[:i]), trim(source[i+length:]), true
			}
		}
	}
	return trim(source), "", false
}

func split(source string, at separator) (parts []string) {
	for found := true; found; {
		var part string
		part, source, found = cut(source, at)
		parts = append(parts, part)
	}
	return parts
}

func trim(source string) string { return strings.TrimFunc(source, text.IsSpace) }

func unquote(source string) (string, error) {
	if !strings.Contains(source, `"`) {
		return source, nil
	}
	value, err := strconv.Unquote(source)
	if err != nil {
		return "", fmt.Errorf("the quotes in %.40s do not enclose one whole value", source)
	}
	return value, nil
}
