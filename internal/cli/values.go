package cli

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/seqfs/seqfs/internal/shellword"
	"github.com/seqfs/seqfs/internal/timespec"
)

// ParseSize reads a size such as "4096", "64K", "1.5 GiB" or "4GB". As in GNU
// tools, K and KiB are 1024 bytes, and KB is 1000.
func ParseSize(text string) (int64, error) {
	spelled := strings.ToLower(strings.TrimSpace(text))
	if strings.TrimRight(spelled, "kmgtpe") != spelled {
		spelled += "ib"
	}
	size, err := humanize.ParseBytes(spelled)
	// A comma is a decimal sign to some and groups thousands for others.
	if err != nil || size > math.MaxInt64 || strings.Contains(spelled, ",") {
		return 0, fmt.Errorf("%q is not a size below 8 EiB; write it like 4096, 64K, 1.5GiB or 4GB", text)
	}
	return int64(size), nil
}

// FormatSize prints a size such as "1.5 GiB".
func FormatSize(size int64) string {
	if size < 0 {
		return "-" + humanize.IBytes(uint64(-size))
	}
	return humanize.IBytes(uint64(size))
}

// Count prints a number with its noun, such as "1 file" or "2,000 directories".
func Count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return humanize.Comma(n) + " " + many
}

// Quote makes one shell word of text, for a command that a message suggests.
func Quote(text string) string { return shellword.Quote(text) }

type value[T comparable] struct {
	target *T
	kind   string
	parse  func(string) (T, error)
	format func(T) string
}

func (v value[T]) Type() string { return v.kind }

func (v value[T]) String() string {
	var zero T
	if *v.target == zero {
		return ""
	}
	return v.format(*v.target)
}

func (v value[T]) Set(text string) error {
	parsed, err := v.parse(text)
	if err == nil {
		*v.target = parsed
	}
	return err
}

// Size is a flag that takes what [ParseSize] does.
func Size(target *int64) pflag.Value { return value[int64]{target, "SIZE", ParseSize, FormatSize} }

// Time is a flag that takes what [timespec.Parse] does.
func Time(target *time.Time) pflag.Value {
	parse := func(text string) (time.Time, error) { return timespec.Parse(text, time.Now()) }
	return value[time.Time]{target, "TIME", parse, timespec.Format}
}

// WarnIfAhead warns of a flag's time that is yet to come, which mostly is local time
// without its zone. It is not refused, since a clock may have been set back.
func WarnIfAhead(cmd *cobra.Command, flag string, given time.Time) {
	const skew = 5 * time.Second
	ahead := time.Until(given)
	if ahead <= skew {
		return
	}
	lead := ahead.Round(time.Second).String()
	if days := int64(ahead.Hours() / 24); days > 1 {
		lead = Count(days, "day", "days")
	}
	Warnf(cmd, "--%s %s is %s in the future; a time without a zone is UTC, so add yours, as in 15:30+02:00",
		flag, given.UTC().Format(time.RFC3339), lead)
}

// Age is a flag that takes what [timespec.ParseAge] does.
func Age(target *time.Duration) pflag.Value {
	return value[time.Duration]{target, "AGE", timespec.ParseAge, formatAge}
}

// formatAge prints 24h for 24h0m0s.
func formatAge(age time.Duration) string {
	text := age.String()
	if age%time.Minute == 0 {
		text = strings.TrimSuffix(text, "0s")
	}
	if age%time.Hour == 0 {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// Choice is a flag that takes one of a few words, in any letter case.
func Choice(target *string, choices ...string) pflag.Value {
	parse := func(text string) (string, error) {
		i := slices.IndexFunc(choices, func(choice string) bool { return strings.EqualFold(choice, text) })
		if i < 0 {
			return "", fmt.Errorf("choose one of: %s", strings.Join(choices, ", "))
		}
		return choices[i], nil
	}
	return choice{value[string]{target, strings.Join(choices, "|"), parse, func(word string) string { return word }}, choices}
}

type choice struct {
	value[string]
	words []string
}
