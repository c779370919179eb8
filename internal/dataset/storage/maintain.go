package storage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/shellword"
	"github.com/seqfs/seqfs/maint"
)

// Job is a kind of maintenance.
type Job int

// The jobs.
const (
	Check Job = iota
	Fix
	// Reindex is a fix that rescans sound segments too.
	Reindex
	Repack
)

// maintenance is one run of a job, a period at a time.
type maintenance struct {
	*Session
	ctx         context.Context
	job         Job
	options     maint.Options
	report      maint.Report
	done, total int64
	// unread is the bytes of the current period that progress has not been told of.
	unread int64
}

// Maintain runs a job on every segment.
func (d *Dataset) Maintain(ctx context.Context, job Job, options maint.Options) (maint.Report, error) {
	m := &maintenance{Session: d.newSession(true), ctx: ctx, job: job, options: options}
	if job != Check {
		var err error
		if m.Session, err = d.Begin(options.DryRun); err != nil {
			return m.report, err
		}
	}
	_, abandoned, err := d.pendingMarks(nil)
	if err == nil {
		err = m.run()
	}
	if err = errors.Join(err, m.Settle(), m.sweepRetired()); err == nil && !m.dryRun {
		err = removeIfThere(abandoned...)
	}
	return m.report, err
}

func (m *maintenance) run() error {
	periods, err := m.collect(func(on shelf, add func(Period)) error {
		if err := m.examineManifest(on, add); err != nil || m.listsByManifest(on) {
			return err
		}
		return m.list(on, func(string) bool { return true }, add)
	})
	if err != nil {
		return err
	}
	sizes := make([]int64, len(periods))
	for i, p := range periods {
		segments, _ := m.segmentsOf(p) // any trouble comes again below
		for _, s := range segments {
			f, _ := s.locate()
			sizes[i] += f.data.Size
		}
		m.total += sizes[i]
	}
	for i, p := range periods {
		m.unread = sizes[i]
		if err := m.visit(p); err != nil {
			return err
		}
		if err := m.advance(m.unread); err != nil {
			return err
		}
	}
	return nil
}

func (m *maintenance) advance(bytes int64) error {
	bytes = min(bytes, m.unread)
	if m.unread, m.done = m.unread-bytes, m.done+bytes; m.options.Progress != nil {
		m.options.Progress(m.done, m.total)
	}
	return m.ctx.Err()
}

// Write counts bytes as done, and fails once the job is cancelled.
func (m *maintenance) Write(p []byte) (int, error) { return len(p), m.advance(int64(len(p))) }

// examineManifest adds the periods that a shelf's manifest lists.
func (m *maintenance) examineManifest(on shelf, add func(Period)) error {
	if on.indexed {
		return nil
	}
	manifest, err := m.manifest(on)
	for name := range manifest {
		if add(Period(name)); !m.accepts(on, Period(name)) && err == nil {
			err = fmt.Errorf("%w: it lists %q, which is no segment of this format", fault.ErrDamaged, name)
		}
	}
	if !errors.Is(err, fault.ErrDamaged) {
		return err
	}
	name, _, _ := m.findManifest(on)
	finding := maint.Finding{Path: path.Join(on.dir, name), States: []string{unaligned}, Detail: err.Error()}
	if m.job == Fix || m.job == Reindex {
		if finding.Action = m.tense("rewrote it", "would rewrite it"); !m.dryRun {
			err = m.updateManifest(on, nil)
		}
	} else {
		finding.Remedy, finding.Damage = m.command("fix"), true
	}
	if m.report.Findings = append(m.report.Findings, finding); errors.Is(err, fault.ErrDamaged) {
		return nil
	}
	return err
}

func (m *maintenance) tense(done, planned string) string {
	if m.dryRun {
		return planned
	}
	return done
}

func (m *maintenance) visit(p Period) error {
	t, err := m.take(p)
	if err != nil {
		return err
	}
	defer t.release()
	segments, err := m.segmentsOf(p)
	if err != nil {
		return err
	}
	var before files
	var archived *diagnosis
	for _, s := range segments {
		g, err := m.examine(s, before)
		if err != nil {
			return err
		} else if g == nil {
			continue
		}
		finding := maint.Finding{Path: s.name(), States: g.states, Detail: strings.Join(g.details, "; "), Damage: g.damaged()}
		before, m.report.BytesBefore = g.files, m.report.BytesBefore+g.bytes
		switch m.job {
		case Check:
		case Repack:
			err = m.repack(t, g, archived, &finding)
		default:
			err = m.fix(t, g, &finding)
		}
		if err != nil {
			return err
		}
		if finding.Action == "" {
			finding.Remedy = g.remedy()
		}
		if len(finding.States) > 0 {
			m.report.Findings = append(m.report.Findings, finding)
		}
		if m.report.Files++; m.job != Check {
			m.report.BytesAfter += g.bytes
		}
		if s.dir == lastArchive && g.data.Path != "" {
			if archived = g; !m.dryRun {
				if archived.files, err = s.locate(); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// examine returns nil where there is no segment.
func (m *maintenance) examine(s segment, before files) (*diagnosis, error) {
	if m.Foreign {
		defer s.shareWithArkimet().release()
	}
	f, err := s.locate()
	if err != nil {
		return nil, err
	}
	if f.absorbedBy(before) {
		g := &diagnosis{files: f}
		g.note(archiveAge, "an interrupted repack has archived it, but not removed it")
		return g, nil
	}
	var progress io.Writer
	if m.options.Accurate || m.job == Reindex {
		progress = m
	}
	g, err := f.examine(progress)
	if err != nil {
		return nil, err
	}
	listed, err := m.compareManifest(g)
	if f.absent() && !listed {
		return nil, err
	}
	return g, err
}

// compareManifest reports whether the manifest is right to list the segment.
func (m *maintenance) compareManifest(g *diagnosis) (listed bool, err error) {
	if g.indexed || m.Foreign {
		return m.listsByManifest(g.shelf), nil
	}
	var wanted sidecar.ManifestEntry
	if g.table != nil {
		wanted = sidecar.EntryOf(g.table, g.data.ModTime.Unix())
	}
	agrees := func(read func(shelf) (sidecar.Manifest, error)) bool {
		manifest, _ := read(g.shelf) // examineManifest reports it
		var entry sidecar.ManifestEntry
		entry, listed = manifest[string(g.period)]
		g.needsManifest = listed == g.absent() || entry != wanted
		return listed != g.absent() && entry.First == wanted.First && entry.Last == wanted.Last
	}
	if agrees(m.manifest) || g.is(corrupted) || g.table == nil && !g.absent() {
		_, manifest, err := m.findManifest(g.shelf)
		g.needsManifest = g.needsManifest || g.sidecarInfo.ModTime.After(manifest.ModTime)
		return listed, err
	}
	// The marks are read first, since a writer removes its own last.
	active, abandoned, err := m.pendingMarks(m.pending)
	active = active || m.touched[g.shelf][g.period]
	switch {
	case err != nil || agrees(m.freshManifest):
	case !active && len(abandoned) == 0 && !g.absent():
		g.note(unaligned, "the manifest does not list it as it is")
	case active || len(abandoned) > 0:
		if listed = false; !m.dryRun {
			err = m.touch(g.segment)
		}
	}
	return listed, err
}

func (g *diagnosis) remedy() string {
	switch {
	case g.is(corrupted) && !g.d.Foreign:
		dataset, rescued := shellword.Quote(g.d.Path), shellword.Quote("rescued-"+path.Base(string(g.period)))
		return fmt.Sprintf("mv %s %s; %s; filesys import %s %[2]s", shellword.Quote(g.data.Path), rescued, g.d.command("fix"), dataset)
	case g.foundByReading:
		return g.d.command("fix", "--accurate")
	case g.damaged():
		return g.d.command("fix")
	}
	return g.d.command("repack")
}

// forget drops the sidecars of a missing segment. Its data are lost.
func (m *maintenance) forget(t *turn, g *diagnosis, finding *maint.Finding) error {
	finding.Action = m.tense("removed it from the index", "would remove it from the index")
	if finding.Damage = g.table == nil || g.table.Count > 0; m.dryRun {
		return nil
	}
	return t.remove(g.segment)
}

func (m *maintenance) fix(t *turn, g *diagnosis, finding *maint.Finding) error {
	switch {
	case g.is(missing):
		return m.forget(t, g, finding)
	case g.is(corrupted):
		return nil
	case g.needsRescan || m.job == Reindex:
		return m.rescan(t, g, finding)
	case g.is(unaligned):
		finding.Action, finding.Damage = m.tense("brought its sidecars up to date", "would bring its sidecars up to date"), false
	}
	if m.dryRun || !g.needsSummary && !g.needsManifest {
		return nil
	}
	if err := m.touch(g.segment); err != nil || !g.needsSummary {
		return err
	}
	return g.writeSummary(g.sidecar)
}

func (m *maintenance) rescan(t *turn, g *diagnosis, finding *maint.Finding) error {
	blind := g.table == nil
	lost, setAside, err := t.rescan(m.ctx, g)
	if errors.Is(err, fault.ErrDamaged) { // a packed segment that does not unpack
		g.note(corrupted, "%v", err)
		finding.States, finding.Detail, finding.Damage = g.states, strings.Join(g.details, "; "), true
		return nil
	} else if err != nil {
		return err
	}
	finding.Action = fmt.Sprintf("%s %d data in place", m.tense("indexed", "would index"), len(g.table.Records))
	if blind {
		finding.Action += ", with any that were removed since the last repack"
	}
	if lost > 0 {
		finding.Action += fmt.Sprintf("; %d that it had are lost", lost)
	}
	if setAside > 0 {
		finding.Action += fmt.Sprintf("; the bytes that are no sound data %s to %s", m.tense("went", "would go"), m.at(LostDir))
	}
	finding.Damage = lost+setAside > 0
	if g.examineSpan(); g.is(corrupted) {
		finding.States, finding.Detail, finding.Damage, finding.Remedy = g.states, strings.Join(g.details, "; "), true, g.remedy()
	}
	return nil
}

func (m *maintenance) repack(t *turn, g, archived *diagnosis, finding *maint.Finding) error {
	var work func() error
	left := int64(0)
	switch {
	case g.is(missing):
		return m.forget(t, g, finding)
	case g.damaged():
		return nil
	case g.table == nil: // archived already, and only a dry run still sees it
		finding.Action = "would remove it"
		return nil
	case g.is(deleteAge, deleted):
		finding.Action, work = m.tense("removed it", "would remove it"), func() error { return t.remove(g.segment) }
	case g.is(archiveAge) && archived != nil && archived.damaged() && !archived.is(missing):
		finding.Detail += "; it stays until the archived segment of its name is mended"
		return nil
	case g.is(archiveAge):
		if archived != nil && archived.absent() {
			archived = nil
		}
		finding.Action, left = m.tense("moved it to ", "would move it to ")+lastArchive, g.table.Bytes
		work = func() error { return t.archive(m, g.files, archived) }
	case g.needsRewrite:
		finding.Action, left = m.tense("rewrote it", "would rewrite it"), g.table.Bytes
		work = func() error { return t.rewrite(m, g.segment, g.files) }
	default:
		return nil
	}
	var err error
	if !m.dryRun {
		err = work()
	}
	if !errors.Is(err, fault.ErrDamaged) {
		g.bytes = left
		return err
	}
	g.foundByReading, err = true, g.absorb(err)
	*finding = maint.Finding{Path: finding.Path, States: slices.Clone(g.states), Detail: strings.Join(g.details, "; "), Damage: true}
	return err
}

// All returns every period that has a segment.
func (d *Dataset) All() ([]Period, error) { return d.Periods(query.Query{}) }
