package soak

import (
	"testing"

	"github.com/seqfs/seqfs/bench/harness"
)

func TestLevelTellsLeaksFromNoise(t *testing.T) {
	for _, tc := range []struct {
		name  string
		cycle func(i float64) usage
		level bool
	}{
		{"steady", func(float64) usage { return usage{40 * harness.MiB, 12} }, true},
		{"warming up", func(i float64) usage { return usage{min(10+15*i, 60) * harness.MiB, 12} }, true},
		{"memory leak", func(i float64) usage { return usage{(40 + 2*i) * harness.MiB, 12} }, false},
		{"a descriptor a cycle", func(i float64) usage { return usage{40 * harness.MiB, 12 + i} }, false},
	} {
		var atRest []usage
		for i := range 30 {
			atRest = append(atRest, tc.cycle(float64(i)))
		}
		if err := level(atRest); (err == nil) != tc.level {
			t.Errorf("%s: level returned %v", tc.name, err)
		}
	}
}
