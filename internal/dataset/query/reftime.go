package query

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

// timeRule is terms between commas, all of which must hold.
type timeRule struct {
	span  meta.Interval
	daily meta.Interval // since midnight
	steps []timeStep
}

// timeStep selects the times of day that are a multiple of length from phase.
type timeStep struct{ length, phase meta.Time }

func sinceMidnight(t meta.Time) meta.Time { return (t%meta.Day + meta.Day) % meta.Day }

func (r timeRule) matches(t meta.Time) bool {
	clock := sinceMidnight(t)
	return r.span.Contains(t) && r.daily.Contains(clock) &&
		!slices.ContainsFunc(r.steps, func(step timeStep) bool { return (clock-step.phase)%step.length != 0 })
}

func (r timeRule) isContinuous() bool { return r.daily == meta.Always && len(r.steps) == 0 }

var timeToken = regexp.MustCompile(`[<>=]=?|\d{4}-\d\d?(?:-\d\d?)?|\d+(?::\d+)*|[a-z]+|\S`)

func parseTimeRule(source string, now time.Time) (timeRule, error) {
	rule := timeRule{span: meta.Always, daily: meta.Always}
	for term := range strings.SplitSeq(strings.ToLower(source), ",") {
		p := &timeParser{tokens: timeToken.FindAllString(term, -1), now: now}
		if err := p.term(&rule); err != nil {
			return rule, err
		}
		if len(p.tokens) > 0 {
			return rule, p.unexpected("the end of the term")
		}
	}
	return rule, nil
}

// timeParser reads one term.
type timeParser struct {
	tokens []string
	now    time.Time
}

func (p *timeParser) peek(ahead int) string {
	if ahead < len(p.tokens) {
		return p.tokens[ahead]
	}
	return ""
}

func (p *timeParser) take() string {
	token := p.peek(0)
	p.tokens = p.tokens[min(1, len(p.tokens)):]
	return token
}

// accept takes the next token if it is one of these, and returns it or "".
func (p *timeParser) accept(tokens ...string) string {
	if slices.Contains(tokens, p.peek(0)) {
		return p.take()
	}
	return ""
}

func (p *timeParser) unexpected(wanted string) error {
	if len(p.tokens) == 0 {
		return fmt.Errorf("expected %s, found nothing", wanted)
	}
	return fmt.Errorf("expected %s, found %.40q, which is not supported there", wanted, p.peek(0))
}

func (p *timeParser) term(rule *timeRule) error {
	if p.accept("%", "every") != "" {
		return p.step(rule, 0)
	}
	operator := p.accept("=", "==", "<", "<=", ">", ">=", "from", "until")
	if operator == "" {
		return p.unexpected("one of =, <, <=, >, >=, from, until, % or every")
	}
	target, named := &rule.span, meta.Interval{}
	if p.atClock() {
		clock, precision, err := p.clock()
		if err != nil {
			return err
		}
		target, named = &rule.daily, meta.Interval{Start: clock, End: clock + precision.length()}
	} else {
		at, err := p.moment(0)
		if err != nil {
			return err
		}
		named = at.interval()
	}
	if p.accept("%", "every") != "" {
		if err := p.step(rule, sinceMidnight(named.Start)); err != nil {
			return err
		}
		if target == &rule.daily && operator[0] == '=' {
			return nil // the time of day only sets the phase
		}
	}
	*target = intersect(*target, compare(operator, named))
	return nil
}

// compare returns the times that stand in a relation to an interval.
func compare(operator string, named meta.Interval) meta.Interval {
	result := meta.Always
	switch operator {
	case "<":
		result.End = named.Start
	case "<=", "until":
		result.End = named.End
	case ">":
		result.Start = named.End
	case ">=", "from":
		result.Start = named.Start
	default:
		return named
	}
	return result
}

func (p *timeParser) step(rule *timeRule, phase meta.Time) error {
	if _, bare := timeUnits[p.peek(0)]; bare {
		p.tokens = slices.Insert(p.tokens, 0, "1")
	}
	amounts, err := p.amounts()
	if err != nil {
		return err
	}
	var length meta.Time
	for _, amount := range amounts {
		length += min(meta.Time(amount.count), meta.Day/amount.unit.length()+1) * amount.unit.length()
	}
	if length <= 0 || length > meta.Day {
		return errors.New("a step of zero or of more than 24 hours is not supported")
	}
	rule.steps = append(rule.steps, timeStep{length, phase})
	return nil
}
