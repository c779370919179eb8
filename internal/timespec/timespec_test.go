package timespec

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"
)

var now = time.Date(2026, 3, 4, 12, 0, 0, 0, time.UTC)

func TestParse(t *testing.T) {
	for text, want := range map[string]string{
		"2026-03-04":                     "2026-03-04T00:00:00Z",
		" 2024-02-29\r\n":                "2024-02-29T00:00:00Z",
		"2026-03-04T15:30:07Z":           "2026-03-04T15:30:07Z",
		"2026-03-04t15:30:07z":           "2026-03-04T15:30:07Z",
		"2026-03-04 15:30":               "2026-03-04T15:30:00Z",
		"2026-03-04 15:30:07 UTC":        "2026-03-04T15:30:07Z",
		"2026-03-04T15:30:07+01:00":      "2026-03-04T14:30:07Z",
		"2026-03-04T15:30:07-03":         "2026-03-04T18:30:07Z",
		"2026-03-04 15:30:07.5 +0530":    "2026-03-04T10:00:07.5Z",         // stat(1)
		"2026-03-04T15:30:07,25+00:00":   "2026-03-04T15:30:07.25Z",        // date -Ins
		"2026-03-04T15:30:07.123456789Z": "2026-03-04T15:30:07.123456789Z", // a stamp
		"@0":                             "1970-01-01T00:00:00Z",
		"@-1.5":                          "1969-12-31T23:59:58.5Z",
		"@1772638200.000000001":          "2026-03-04T15:30:00.000000001Z",
		"now":                            "2026-03-04T12:00:00Z",
		"90m":                            "2026-03-04T10:30:00Z",
		"2d":                             "2026-03-02T12:00:00Z",
		"1d12h":                          "2026-03-03T00:00:00Z",
		"1.5 hours ago":                  "2026-03-04T10:30:00Z",
		"0001-01-01":                     "1677-09-21T00:12:43.145224192Z",
		"9999-12-31":                     "2262-04-11T23:47:16.854775807Z",
	} {
		if got, err := Parse(text, now); err != nil || got.Format(time.RFC3339Nano) != want {
			t.Errorf("Parse(%q) = %v, %v; want %s", text, got, err, want)
		}
	}
}

func TestParseRefusesWithExamples(t *testing.T) {
	for cause, texts := range map[string][]string{
		"does not exist": {"2026-02-30", "2025-02-29", "2026-13-01", "2026-03-04 24:00", "2026-03-04 12:60", "2026-03-04T12:00:00+24:00"},
		"ambiguous":      {"03/04/2026", "3.4.26", "03-04-2026 12:00"},
		"not a time":     {"", "yesterday", "1772638200", "20260304", "@", "@1e9", "-2d", "3M", "1y", "999999w", "2026-03-04 12:00 CET"},
		"milliseconds":   {"@1772638200000"},
		"too long":       {strings.Repeat("1", 1<<20) + "s"},
	} {
		for _, text := range texts {
			_, err := Parse(text, now)
			if err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), timeExamples) {
				t.Errorf("Parse(%.30q) = %v; want %q and examples", text, err, cause)
			}
		}
	}
}

func TestParseAge(t *testing.T) {
	for text, want := range map[string]time.Duration{"0": 0, "500ms": 500 * time.Millisecond, "1w": 168 * time.Hour, "2 Days": 48 * time.Hour} {
		if got, err := ParseAge(text); err != nil || got != want {
			t.Errorf("ParseAge(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "7", "-1h", "2026-03-04"} {
		if got, err := ParseAge(text); err == nil {
			t.Errorf("ParseAge(%q) = %v; want an error", text, got)
		}
	}
}

func TestFormatReadsBackExactly(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		want := time.Unix(0, int64(random.Uint64()))
		if got, err := Parse(Format(want), now); err != nil || !got.Equal(want) {
			t.Fatalf("%s reads back as %v, %v", Format(want), got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"2026-03-04T15:30:07.5+01:00", "@1.5", "1d12h"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := Parse(text, now); err == nil && !time.Unix(0, got.UnixNano()).Equal(got) {
			t.Errorf("Parse(%q) = %v, which no store can hold", text, got)
		}
	})
}
