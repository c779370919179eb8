package storage

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/seqfs/seqfs/internal/dataset/config"
	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/period"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/disk"
)

const (
	archivesDir = ".archive"
	lastArchive = archivesDir + "/last"
	retiredDir  = ".retired"
	// LostDir is where a fix keeps the bytes that are no sound data.
	LostDir = "lost+found"
)

// shelf is a tree of segments: the live one, or an archive.
type shelf struct {
	dir     string // relative to the dataset
	indexed bool   // as in iseg; otherwise as in simple
}

func (s shelf) isArchive() bool { return s.dir != "" }

func (d *Dataset) live() shelf { return shelf{indexed: d.Config.Type == config.Iseg} }

// shelves returns the archives by name, then the last archive, then the live data.
func (d *Dataset) shelves() ([]shelf, error) {
	entries, err := disk.ReadDir(d.at(archivesDir))
	if err != nil && !isAbsent(err) {
		return nil, err
	}
	var shelves, last []shelf
	for _, entry := range entries {
		switch found := (shelf{dir: path.Join(archivesDir, entry.Name)}); {
		case entry.Type.IsRegular():
			d.warnIfOffline(found.dir)
		case found.dir == lastArchive:
			last = append(last, found)
		default:
			shelves = append(shelves, found)
		}
	}
	return append(append(shelves, last...), d.live()), nil
}

// warnIfOffline takes a file among the archives. arkimet leaves a summary for one that is taken away.
func (d *Dataset) warnIfOffline(name string) {
	if archive, ok := strings.CutSuffix(name, summarySuffix); ok && !exists(d.at(archive)) {
		if _, warned := d.offline.LoadOrStore(archive, true); !warned {
			d.Warn(fmt.Errorf("the archive %s is offline, and its data are left out", d.at(archive)))
		}
	}
}

// Period is the name that the segments of one span of time have, live or archived,
// such as "2024/01-15.grib".
type Period string

// Stem is the name without its extension.
func (p Period) Stem() string { return strings.TrimSuffix(string(p), path.Ext(string(p))) }

// PeriodOf returns the period that holds a time.
func (d *Dataset) PeriodOf(t meta.Time) (Period, meta.Interval) {
	stem, span := d.Config.Step.Of(t)
	return Period(stem + d.extension()), span
}

func (d *Dataset) extension() string { return "." + d.Config.Format.Name }

// SpanOf returns the times that a period's name implies, and whether it fits the step.
func (d *Dataset) SpanOf(p Period) (span meta.Interval, fits bool) {
	if span, fits = d.Config.Step.Parse(p.Stem()); !fits {
		span = period.ParseAny(p.Stem())
	}
	return span, fits
}

// Periods returns, in order of time, the periods that may hold data for a query.
// Its cost follows the query's span of time, and not the size of the dataset.
func (d *Dataset) Periods(q query.Query) ([]Period, error) {
	const mostProbed = 32 * meta.Day
	bounds := q.Bounds()
	probe := bounds.Start > meta.Always.Start && bounds.End < meta.Always.End && bounds.End-bounds.Start <= mostProbed
	return d.collect(func(on shelf, add func(Period)) error {
		wanted := func(p Period) {
			if q.Overlaps(period.ParseAny(p.Stem())) {
				add(p)
			}
		}
		if !probe || d.listsByManifest(on) {
			return d.list(on, func(dir string) bool {
				span, _ := period.OfDirectory(dir)
				return q.Overlaps(span)
			}, wanted)
		}
		// Only iseg ignores the segments of a step that the dataset once had.
		for _, step := range period.Steps {
			for t := bounds.Start; t < bounds.End && (step == d.Config.Step || !on.indexed); {
				stem, span := step.Of(t)
				wanted(Period(stem + d.extension()))
				t = span.End
			}
		}
		return nil
	})
}

// PeriodsIn returns the periods in one directory, "." being the top.
func (d *Dataset) PeriodsIn(dir string) ([]Period, error) {
	return d.collect(func(on shelf, add func(Period)) error {
		return d.list(on, func(name string) bool { return name == dir }, func(p Period) {
			if path.Dir(string(p)) == dir {
				add(p)
			}
		})
	})
}

// Directories returns the names of the directories that may hold segments.
func (d *Dataset) Directories() ([]string, error) {
	shelves, err := d.shelves()
	if err != nil {
		return nil, err
	}
	dirs := map[string]bool{}
	for _, on := range shelves {
		if err := d.list(on, func(dir string) bool { dirs[dir] = true; return false }, func(Period) {}); err != nil {
			return nil, err
		}
	}
	return slices.Sorted(maps.Keys(dirs)), nil
}

func (d *Dataset) collect(visit func(on shelf, add func(Period)) error) ([]Period, error) {
	starts := map[Period]meta.Time{}
	add := func(p Period) {
		span, _ := d.SpanOf(p)
		starts[p] = span.Start
	}
	// The live data come first, or a segment being archived could slip between two listings.
	if err := visit(d.live(), add); err != nil {
		return nil, err
	}
	shelves, err := d.shelves()
	if err != nil {
		return nil, err
	}
	for _, on := range shelves[:len(shelves)-1] {
		if err := visit(on, add); err != nil {
			return nil, err
		}
	}
	return slices.SortedFunc(maps.Keys(starts), func(a, b Period) int {
		return cmp.Or(cmp.Compare(starts[a], starts[b]), cmp.Compare(a, b))
	}), nil
}

// listsByManifest is set where arkimet goes by the manifest alone, and formats may be mixed.
func (d *Dataset) listsByManifest(on shelf) bool { return d.Foreign && !on.indexed }

// list calls add for each period that has any file at the top of a shelf, or in a
// directory that enter picks.
func (d *Dataset) list(on shelf, enter func(dir string) bool, add func(Period)) error {
	if d.listsByManifest(on) {
		manifest, err := d.manifest(on)
		for name := range manifest {
			if dir := path.Dir(name); dir == "." || enter(dir) {
				add(Period(name))
			}
		}
		return err
	}
	for dirs := []string{"."}; len(dirs) > 0; dirs = dirs[1:] {
		entries, err := disk.ReadDir(d.at(on.dir, dirs[0]))
		if err != nil && !isAbsent(err) {
			return err
		}
		var previous Period
		for _, entry := range entries {
			if p, ok := d.periodOfFile(path.Join(dirs[0], entry.Name)); ok {
				if p != previous && d.accepts(on, p) {
					add(p)
				}
				previous = p
			} else if dirs[0] == "." && !entry.Type.IsRegular() && holdsSegments(on, entry.Name) && enter(entry.Name) {
				dirs = append(dirs, entry.Name)
			}
		}
	}
	return nil
}

func holdsSegments(on shelf, dir string) bool {
	_, dated := period.OfDirectory(dir)
	return dated || !on.indexed && dir != LostDir && !strings.HasPrefix(dir, ".")
}

func (d *Dataset) periodOfFile(name string) (Period, bool) {
	at := strings.LastIndex(name, d.extension())
	end := at + len(d.extension())
	if at <= 0 || !slices.Contains(segmentSuffixes, name[end:]) || strings.HasPrefix(path.Base(name), ".") || strings.ContainsAny(name, ";\n") {
		return "", false
	}
	return Period(name[:end]), true
}

// accepts reports whether a shelf can have a segment of this name.
func (d *Dataset) accepts(on shelf, p Period) bool {
	if d.listsByManifest(on) {
		manifest, _ := d.manifest(on) // listing the shelf reports it
		_, listed := manifest[string(p)]
		return listed
	}
	if found, ok := d.periodOfFile(string(p)); !ok || found != p {
		return false
	}
	_, fits := d.Config.Step.Parse(p.Stem())
	return fits || !on.indexed
}

// segmentsOf returns the places where a period can have a segment, in the order of the shelves.
func (d *Dataset) segmentsOf(p Period) (segments []segment, err error) {
	shelves, err := d.shelves()
	for _, on := range shelves {
		if d.accepts(on, p) {
			segments = append(segments, segment{d, on, p})
		}
	}
	return segments, err
}

// HasDirectory reports whether [Dataset.Directories] has a name, at less cost.
func (d *Dataset) HasDirectory(name string) (bool, error) {
	shelves, err := d.shelves()
	for _, on := range shelves {
		if _, isSegment := d.periodOfFile(name); isSegment || !holdsSegments(on, name) {
			continue
		}
		if info, there, err := statIfThere(d.at(on.dir, name)); err != nil || there && info.Mode.IsDir() {
			return there, err
		}
	}
	return false, err
}
