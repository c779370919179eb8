package fsengine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/maint"
)

const (
	// stateTorn is no damage: the superblock has two copies so that a crash may tear one.
	stateTorn = "torn"
	// KeptPrefix starts the name of a data file that a repair has replaced.
	KeptPrefix = DataName + ".damaged-"
)

// exclusively runs a job with the writer's turn and the stage, or on a dry run with neither.
func exclusively(ctx context.Context, dir string, job maint.Options, run func() (maint.Report, error)) (outcome maint.Report, err error) {
	if job.To != "" || job.Keep != 0 {
		return outcome, errors.New("only a compaction can write elsewhere or keep history")
	}
	defer disk.CatchFault(debug.SetPanicOnFault(true), dir, &err)
	if job.DryRun {
		return run()
	}
	lock, err := lockStore(dir)
	if err != nil {
		return outcome, err
	}
	defer lock.close()
	if err := lock.takeTurn(ctx); err != nil {
		return outcome, err
	} else if err := lock.takeStage(); err != nil {
		return outcome, err
	}
	if outcome, err = run(); err != nil {
		dropStage(dir)
	}
	return outcome, err
}

// Reindex rebuilds the index from the data file. On damage it leaves the old index, which helps a repair.
func Reindex(ctx context.Context, dir string, job maint.Options) (maint.Report, error) {
	return reindexStore(ctx, dir, Options{}, job)
}

func reindexStore(ctx context.Context, dir string, options Options, job maint.Options) (maint.Report, error) {
	return exclusively(ctx, dir, job, func() (maint.Report, error) {
		outcome, err := reindex(ctx, dir, options, job)
		if isDamage(err) {
			outcome.Findings = append(outcome.Findings, maint.Finding{
				Path: DataName, States: []string{"damaged"}, Detail: causeOf(err), Remedy: command("repair", dir), Damage: true,
			})
			if err = nil; !job.DryRun {
				_ = disk.RemoveAll(filepath.Join(dir, stageName))
			}
		}
		return outcome, err
	})
}

func reindex(ctx context.Context, dir string, options Options, job maint.Options) (outcome maint.Report, err error) {
	how, indexDir := opening{writer: !job.DryRun}, dir
	log, err := openLog(dir, options, how.writer)
	if err != nil {
		return outcome, err
	}
	defer log.Close()
	if how.writer {
		if indexDir, err = clearStage(dir); err != nil {
			return outcome, err
		}
	}
	v := newVolume(dir, log, options)
	if err := v.openIndex(indexDir, nil, how); err != nil {
		return outcome, err
	}
	defer v.index.Close()
	if err := v.replay(ctx, replaying{opening: how, spill: true, progress: job.Progress}); err != nil {
		return outcome, err
	} else if v.state.Records == 0 {
		return outcome, log.Damage(v.state.Covered, "the root directory is missing")
	}
	outcome = maint.Report{Files: v.state.Files, BytesBefore: log.Size(), BytesAfter: log.Size()}
	if job.DryRun {
		return outcome, nil
	}
	if err := v.index.Finish(v.state, v.guard); err != nil {
		return outcome, err
	}
	v.index.Tidy(0, v.guard)
	return outcome, publishStage(dir, false)
}

// causeOf is an error's text without the advice, which a finding has a field for.
func causeOf(err error) string {
	if damage := (*fault.Damage)(nil); errors.As(err, &damage) {
		bare := *damage
		bare.Remedy = ""
		return bare.Error()
	}
	return err.Error()
}

// Check reports what is wrong with a store, and changes nothing.
func Check(ctx context.Context, dir string, job maint.Options) (outcome maint.Report, err error) {
	awaitUnmounted(dir)
	s, err := takeSurvey(ctx, dir, Options{}, job)
	if isDamage(err) {
		outcome.Findings = []maint.Finding{{Path: DataName, States: []string{"lost"}, Detail: err.Error(), Damage: true}}
		return outcome, nil
	} else if err != nil {
		return outcome, err
	}
	defer s.close()
	defer disk.CatchFault(debug.SetPanicOnFault(true), dir, &err)
	outcome = s.report()
	if s.inLog.damaged() {
		m := newMender(ctx, s, job)
		if err := m.assess(); err != nil {
			return outcome, err
		}
		outcome.Findings = append(outcome.Findings, m.findings...)
	}
	remedy := command("repair", dir)
	if _, degraded := s.scratch.log.Header(); !s.needsRewrite() && !degraded {
		remedy = command("reindex", dir)
	}
	for i := range outcome.Findings {
		f := &outcome.Findings[i]
		f.Remedy, f.Action, f.Damage = remedy, "", f.States[0] != stateTorn
	}
	return outcome, nil
}

func (s *survey) needsRewrite() bool {
	return s.wrecked != nil || s.inLog.damaged() || len(s.misshapen) > 0
}

// report has the findings about the store's own files. Damage is set where a loss may go unnamed.
func (s *survey) report() maint.Report {
	v, unknown := s.best()
	outcome := maint.Report{Files: v.state.Files, BytesBefore: v.log.Size(), BytesAfter: v.log.Size()}
	add := func(path, state, detail, action string) {
		outcome.Findings = append(outcome.Findings, maint.Finding{Path: path, States: []string{state}, Detail: detail, Action: action})
	}
	if _, degraded := v.log.Header(); s.wrecked != nil {
		add(DataName, "damaged", causeOf(s.wrecked), "wrote a new superblock")
	} else if degraded {
		add(DataName, stateTorn, "one copy of the superblock is unsound, as a crash can leave it; the other serves", "wrote it again")
	}
	if errors.Is(s.indexFault, fs.ErrNotExist) {
		add(fsindex.ManifestName, "missing", causeOf(s.indexFault), "rebuilt the index")
	} else if s.indexFault != nil {
		add(fsindex.ManifestName, "damaged", causeOf(s.indexFault), "rebuilt the index")
	}
	for _, lost := range s.inLog.gaps {
		add(DataName, "damaged", fmt.Sprintf("%s; %d bytes hold no record", causeOf(lost.cause), lost.Length), "left them out")
		if len(unknown.gaps) > 0 && lost.End() > unknown.gaps[0].Offset {
			last := &outcome.Findings[len(outcome.Findings)-1]
			last.Detail, last.Damage = last.Detail+"; "+lost.warning(), true
		}
	}
	for _, cause := range s.inLog.badValues {
		add(DataName, "damaged", causeOf(cause), "left those bytes out")
	}
	for _, finding := range s.misshapen {
		add(finding.Path, finding.States[0], finding.Detail, "mended it")
	}
	return outcome
}

func (g gap) warning() string {
	span := "up to " + formatTime(g.before)
	if g.before == 0 {
		span = "to the end"
	}
	return fmt.Sprintf("no index remembers them, so any change from %s %s may be missing", formatTime(g.after), span)
}

// Repair saves all that can be saved of a damaged store.
func Repair(ctx context.Context, dir string, job maint.Options) (maint.Report, error) {
	return repairStore(ctx, dir, Options{}, job)
}

func repairStore(ctx context.Context, dir string, options Options, job maint.Options) (maint.Report, error) {
	job.Accurate = true
	return exclusively(ctx, dir, job, func() (outcome maint.Report, err error) {
		s, err := takeSurvey(ctx, dir, options, job)
		if err != nil {
			return outcome, err
		}
		defer s.close()
		if !s.needsRewrite() {
			if err := s.recount(ctx, job); err != nil {
				return outcome, err
			}
		}
		outcome = s.report()
		if s.needsRewrite() {
			return outcome, s.rewrite(ctx, job, &outcome)
		} else if len(outcome.Findings) > 0 && !job.DryRun {
			// Writing an index syncs the log, which also mends a lone bad copy of its superblock.
			_, err = reindex(ctx, dir, options, job)
		}
		return outcome, err
	})
}

func (s *survey) rewrite(ctx context.Context, job maint.Options, outcome *maint.Report) (err error) {
	m := newMender(ctx, s, job)
	space, err := disk.SpaceAt(s.dir)
	if err != nil {
		return err
	} else if need := m.total + m.from.state.Names*128 + stageSlack; space.Free < need {
		return fmt.Errorf("%s: repair needs about %s free and has %s (%w); nothing was changed; free some room, or copy the store to a larger disk and repair it there",
			s.dir, humanize.IBytes(uint64(need)), humanize.IBytes(uint64(space.Free)), syscall.ENOSPC)
	}
	if job.DryRun {
		err = m.assess()
		outcome.Findings = append(outcome.Findings, m.findings...)
		return err
	}
	fixed, now := m.from.traits, m.from.options.now()
	fixed.appendOnly, fixed.compress = fixed.appendOnly || s.inLog.sawStamp, fixed.compress || s.wrecked != nil && s.inLog.sawCompressed
	fixed.horizon, fixed.nextID = max(nanosOf(now), m.from.state.LastTime), max(m.from.state.NextID, s.scratch.state.NextID, rootID+1)
	for _, lost := range s.inLog.gaps {
		fixed.nextID += lost.Length / 16 // more ids than the lost records can have taken
	}
	variables, _ := m.from.log.Header()
	if m.to, err = stageVolume(s.dir, variables, fixed, m.from.options); err != nil {
		return err
	}
	defer m.to.close()
	if err := m.rescue(); err != nil {
		return err
	} else if err := m.to.finish(); err != nil {
		return err
	} else if err := m.verify(); err != nil {
		return err
	}
	kept, err := s.keepOriginal(now)
	if err != nil {
		return fmt.Errorf("cannot keep the damaged original, so nothing was changed: %w; copy the store to a disk with hard links and repair it there", err)
	} else if err := disk.SyncDir(s.dir); err != nil {
		return err
	}
	outcome.Findings = append(append(outcome.Findings, m.findings...), maint.Finding{
		Path: kept, States: []string{"kept"}, Detail: "the damaged original; remove it once you have looked over the result",
	})
	outcome.Files, outcome.BytesAfter = m.to.state.Files, m.to.state.Covered
	return publishStage(s.dir, true)
}

// keepOriginal gives the damaged data file a second name, unless an interrupted repair has.
func (s *survey) keepOriginal(now time.Time) (string, error) {
	entries, err := disk.ReadDir(s.dir)
	if err != nil {
		return "", err
	}
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name, KeptPrefix) {
			continue
		}
		if info, err := disk.Stat(filepath.Join(s.dir, entry.Name)); err == nil && info.Identity == s.scratch.log.Identity {
			return entry.Name, nil
		}
	}
	kept := KeptPrefix + now.UTC().Format("20060102T150405.000Z")
	return kept, disk.Link(filepath.Join(s.dir, DataName), filepath.Join(s.dir, kept))
}
