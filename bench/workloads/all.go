// Package workloads holds what the benchmarks measure, a suite to a file.
package workloads

import (
	"slices"

	"github.com/seqfs/seqfs/bench/harness"
)

// All returns every workload, in the order in which they run and are reported.
func All() []harness.Workload {
	return slices.Concat(
		readSuite(),
		writeSuite(),
		librarySuite(),
		maintenanceSuite(),
		historySuite(),
		segmentSuite(),
		scaleSuite(),
		datasetSuite(),
		remoteSuite(),
	)
}
