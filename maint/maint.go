// Package maint holds the options and the report that Check, Reindex, Repair and
// Compact share, for every kind of store.
package maint

import (
	"slices"
	"time"
)

// Options steers one maintenance job. A job refuses To or Keep if it cannot honour them.
type Options struct {
	// Accurate makes a check read all contents.
	Accurate bool
	// DryRun takes the real decisions and changes nothing.
	DryRun bool
	// To makes a compaction write a new store there and leave the old one alone.
	To string
	// Keep is how much history a compaction keeps.
	Keep time.Duration
	// Compress is "none" or "zstd" for a compaction to switch to; empty keeps the store's.
	Compress string
	// Progress, if set, is told now and then how many bytes are done, of how many.
	Progress func(done, total int64) `json:"-"`
}

// Report is the outcome of a job that ran to its end.
type Report struct {
	Findings    []Finding `json:"findings"`
	Files       int64     `json:"files"` // looked at or kept
	BytesBefore int64     `json:"bytes_before"`
	BytesAfter  int64     `json:"bytes_after"`
}

// Finding is one thing that a job found or did.
type Finding struct {
	// Path is the affected file or segment within the store, or one of the store's own files.
	Path string `json:"path"`
	// States are short fixed words, such as "damaged", "lost" or "dirty".
	States []string `json:"states"`
	Detail string   `json:"detail,omitempty"`
	// Action is what the job did about it, or on a dry run would do.
	Action string `json:"action,omitempty"`
	// Remedy is the command that clears it.
	Remedy string `json:"remedy,omitempty"`
	// Damage is set for damage that remains and data that is lost, as opposed to routine.
	Damage bool `json:"damage"`
}

// Damaged reports whether any finding is damage.
func (r Report) Damaged() bool {
	return slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Damage })
}
