package harness

import (
	"fmt"
	"time"
)

// Trial is one round of one side.
type Trial struct {
	*Env
	outcome outcome
}

type outcome struct {
	Samples []sample
	Work    []string
}

type sample struct {
	Metric string
	Unit   Unit
	Value  float64
}

// Time records how long work takes.
func (t *Trial) Time(metric string, work func()) {
	start := time.Now()
	work()
	t.Record(metric, Seconds, time.Since(start).Seconds())
}

// Record adds a sample of a metric.
func (t *Trial) Record(metric string, unit Unit, value float64) {
	t.outcome.Samples = append(t.outcome.Samples, sample{metric, unit, value})
}

// Did says what was done, in terms of what was seen to happen: files listed, bytes
// read, a digest. Every trial of a workload must say the same, or the workload fails.
func (t *Trial) Did(format string, args ...any) {
	t.outcome.Work = append(t.outcome.Work, fmt.Sprintf(format, args...))
}
