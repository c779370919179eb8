package period

import (
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/meta"
)

func TestPeriodsTileTime(t *testing.T) {
	start := meta.TimeOf(time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC))
	for step, want := range map[Step]int{Daily: 731, Weekly: 119, Biweekly: 48, Monthly: 24, Yearly: 2} {
		count := 0
		for at := start; at < start+731*meta.Day; count++ {
			stem, span := step.Of(at)
			last, _ := step.Of(span.End - 1)
			if parsed, ok := step.Parse(stem); !ok || parsed != span || span.Start != at || last != stem || !ParseAny(stem).Contains(at) {
				t.Fatalf("%s of %v is %s, %v, which reads back as %v", step, at, stem, span, parsed)
			}
			at = span.End
		}
		if count != want {
			t.Errorf("two years have %d %s periods, want %d", count, step, want)
		}
	}
}

func TestOtherNamesAreRefused(t *testing.T) {
	for _, stem := range []string{"2023/02-29", "2024/1-05", "2024/13", "2023/02-5", "2024/01-6", "19/2024", "2024", "", "../01-01"} {
		if span := ParseAny(stem); span != meta.Always {
			t.Errorf("%q reads as %v", stem, span)
		}
	}
}
