package sorted

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/keyname"
	"github.com/seqfs/seqfs/internal/sortedfile"
	"github.com/seqfs/seqfs/maint"
)

// Check verifies every key, small value and derived file of a segment, and with
// Accurate the large values too. It changes nothing and works beside a writer.
func Check(ctx context.Context, dir string, options maint.Options) (maint.Report, error) {
	if err := sortedfile.Expect(dir); err != nil {
		return maint.Report{}, err
	}
	v, err := inspect(ctx, dir, options)
	if err != nil {
		return maint.Report{}, err
	}
	v.gen.Close()
	return v.report, nil
}

// Repair saves all that can be read of a damaged segment into a new table, and
// lists what is lost. The damaged files stay in a directory named damaged-N
// within the segment, for the admin to remove.
func Repair(ctx context.Context, dir string, options maint.Options) (maint.Report, error) {
	release, err := lockFor(dir, options)
	if err != nil {
		return maint.Report{}, err
	}
	defer release()
	options.Accurate = true
	v, err := inspect(ctx, dir, options)
	if err != nil {
		return maint.Report{}, err
	}
	defer v.gen.Close()
	report, rewriting := v.report, v.damaged || len(v.gen.Worn()) > 0
	for i := range report.Findings {
		f := &report.Findings[i]
		f.Remedy, f.Action = "", "written again"
		if f.Damage = f.States[0] == stateLost; f.Damage {
			f.Action = "left out; the damaged original is kept in " + v.gen.KeptDir()
		}
	}
	switch {
	case options.DryRun || len(report.Findings) == 0:
		return report, nil
	case rewriting:
		err = v.rebuild()
	default:
		err = v.gen.Reindex(ctx, false)
	}
	report.BytesAfter = sizeOf(dir)
	return report, err
}

const (
	stateLost    = "lost"
	stateDamaged = "damaged"
)

// survey is a pass over whatever can be read of a segment.
type survey struct {
	maint.Options
	ctx     context.Context
	gen     *sortedfile.Generation
	cache   *deltaCache
	report  maint.Report
	damaged bool // in the table or the delta file
}

func inspect(ctx context.Context, dir string, options maint.Options) (*survey, error) {
	gen, overlooked, err := sortedfile.Salvage(dir)
	if err != nil {
		return nil, err
	}
	v := &survey{Options: options, ctx: ctx, gen: gen, cache: newDeltaCache(), report: maint.Report{BytesBefore: sizeOf(dir)}}
	for _, err := range overlooked {
		state := stateDamaged
		if errors.Is(err, sortedfile.ErrGone) {
			state = stateLost
		}
		v.found("", state, err, "")
	}
	for _, path := range gen.Worn() {
		v.report.Findings = append(v.report.Findings, maint.Finding{Path: filepath.Base(path), States: []string{"worn"},
			Detail: "one of the two copies of its superblock is unsound", Remedy: "filesys repair " + dir})
	}
	if gen.Delta != nil {
		err = gen.Delta.Replay(0, v.cache.apply, v.lostChange)
	}
	if err == nil {
		err = v.walk(func(*sortedfile.Record) error { return nil })
	}
	if err == nil && !v.damaged {
		err = v.checkDerived()
	}
	if err != nil {
		gen.Close()
		return nil, err
	}
	return v, nil
}

// found notes damage to a path, or if that is empty to the file that the error names.
func (v *survey) found(path, state string, err error, effect string) {
	detail := err.Error()
	if damage, ok := errors.AsType[*fault.Damage](err); ok {
		if detail = fmt.Sprintf("at byte %d: %s", damage.Offset, damage.Cause); path == "" {
			path = filepath.Base(damage.Path)
		} else {
			detail = filepath.Base(damage.Path) + " " + detail
		}
	}
	v.damaged = true
	v.report.Findings = append(v.report.Findings, maint.Finding{Path: path, States: []string{state},
		Detail: detail + effect, Remedy: "filesys repair " + v.gen.Dir, Damage: true})
}

func (v *survey) lostChange(err error, keys []string) {
	for _, key := range keys {
		v.found(keyname.Encode(key), stateLost, err, "; a change to this key, if its name is sound, is lost, and what it was before may show")
	}
	if len(keys) == 0 {
		v.found("", stateLost, err, "; changes are lost, and what their keys were before may show")
	}
}

// walk calls keep for each living record that is sound, and notes the others.
func (v *survey) walk(keep func(*sortedfile.Record) error) error {
	table := &salvager{Cursor: v.gen.Table.Scan(), survey: v}
	table.Lost = table.lost
	records := merger{table: table.Cursor, changed: v.cache.from(nil)}
	for {
		r, err := records.next()
		if table.reached(records.ended); r == nil {
			return err
		}
		if v.Accurate {
			err = r.Verify()
		}
		switch {
		case errors.Is(err, fault.ErrDamaged):
			v.found(keyname.Encode(string(r.Key)), stateLost, err, "")
		case err != nil:
			return err
		case !table.ascends(r.Key):
			v.found(keyname.Encode(string(r.Key)), stateLost, errors.New("the key is out of order"), "")
		default:
			if err := keep(r); err != nil {
				return err
			}
			v.report.Files++
		}
		if v.report.Files%256 == 0 || !r.InMemory() {
			if v.Progress != nil {
				v.Progress(table.Offset(), v.gen.Table.Size)
			}
			if err := v.ctx.Err(); err != nil {
				return err
			}
		}
	}
}

// salvager names a table's lost stretches by the keys on either side.
type salvager struct {
	*sortedfile.Cursor
	survey  *survey
	gap     error
	last    []byte // the last key that was kept
	started bool
}

func (s *salvager) lost(err error) {
	if s.gap == nil {
		s.gap = err
	}
}

func (s *salvager) reached(end bool) {
	if s.gap == nil {
		return
	}
	from, to := "the start", "the end"
	if s.started {
		from = fmt.Sprintf("%q", keyname.Encode(string(s.last)))
	}
	if !end {
		to = fmt.Sprintf("%q", keyname.Encode(string(s.Record.Key)))
	}
	s.survey.found("", stateLost, s.gap, fmt.Sprintf("; the table's keys between %s and %s are lost", from, to))
	s.gap = nil
}

func (s *salvager) ascends(key []byte) bool {
	if s.started && string(key) <= string(s.last) {
		return false
	}
	s.last, s.started = append(s.last[:0], key...), true
	return true
}

func (v *survey) checkDerived() error {
	stale, err := v.gen.CheckDerived(v.ctx)
	if errors.Is(err, fault.ErrDamaged) {
		v.found("", stateDamaged, err, "")
		return nil
	}
	for _, damage := range stale {
		v.report.Findings = append(v.report.Findings, maint.Finding{Path: filepath.Base(damage.Path), States: []string{stateDamaged},
			Detail: damage.Cause, Remedy: "filesys reindex " + v.gen.Dir, Damage: true})
	}
	return err
}

// rebuild writes what is sound as the next generation.
func (v *survey) rebuild() error {
	if v.damaged {
		if err := v.gen.Keep(); err != nil {
			return err
		}
	}
	writer, err := sortedfile.NewWriter(v.gen.Identity)
	if err != nil {
		return err
	}
	defer writer.Close()
	v.report = maint.Report{}
	if err := v.walk(writer.Add); err != nil {
		return err
	}
	root := sortedfile.NewRoot()
	if v.gen.Delta != nil {
		root = v.gen.Delta.Root
	}
	if err := writer.Publish(v.ctx, root); err != nil {
		return err
	}
	repaired, err := sortedfile.Open(v.gen.Dir, false)
	if err != nil {
		return err
	}
	defer repaired.Close()
	repaired.Sweep()
	return nil
}
