package container

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/maint"
)

// RepairCommand is the command that saves what is sound in a kvseq or an archive.
func RepairCommand(path string) string { return "filesys repair " + path }

// Job gathers the report of a check or a repair.
type Job struct {
	Context context.Context
	Path    string
	Options maint.Options
	Report  maint.Report
	// Remedy is the command that clears damage.
	Remedy string
}

// Advance reports progress, and returns the context's error.
func (j *Job) Advance(done int64) error {
	if j.Options.Progress != nil {
		j.Options.Progress(done, j.Report.BytesBefore)
	}
	return j.Context.Err()
}

// Note adds a routine finding about the file itself.
func (j *Job) Note(state, detail string) {
	j.Report.Findings = append(j.Report.Findings,
		maint.Finding{Path: filepath.Base(j.Path), States: []string{state}, Detail: detail})
}

// Found turns damage into a finding about name, or about the file itself if that
// is empty. It returns any other error.
func (j *Job) Found(name string, err error) error {
	damage, ok := errors.AsType[*fault.Damage](err)
	if !ok {
		return err
	}
	if name == "" {
		name = filepath.Base(j.Path)
	}
	j.Report.Findings = append(j.Report.Findings, maint.Finding{
		Path: name, States: []string{"damaged"}, Damage: true, Remedy: j.Remedy,
		Detail: fmt.Sprintf("at byte %d: %s", damage.Offset, damage.Cause),
	})
	return nil
}

// Verify reads contents to their end, and stops early if the job is cancelled.
func (j *Job) Verify(contents io.ReaderAt, size int64) error {
	_, err := Copy(cancellable{j.Context}, contents, size)
	return err
}

type cancellable struct{ context.Context }

func (c cancellable) Write(p []byte) (int, error) { return len(p), c.Err() }

// KeptSuffix follows a file's name in that of its damaged original.
const KeptSuffix = ".damaged"

// Salvage ends a repair whose accurate check has filled the report. If that found
// damage, it swaps in a file that starts with header and that copySound completes,
// once check passes it. The original stays, as path+".damaged".
func (j *Job) Salvage(header []byte, copySound func(draft string) error,
	check func(context.Context, string, maint.Options) (maint.Report, error)) error {
	if !j.Report.Damaged() {
		return nil
	}
	kept := j.Path + KeptSuffix
	for n := 2; ; n++ {
		if _, err := disk.Stat(kept); errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return err
		}
		kept = fmt.Sprintf("%s%s.%d", j.Path, KeptSuffix, n)
	}
	for i := range j.Report.Findings {
		if finding := &j.Report.Findings[i]; finding.Damage {
			finding.Action, finding.Remedy = "left out; the original is kept as "+kept, ""
		}
	}
	j.Report.BytesAfter = j.Report.BytesBefore // all that a dry run knows
	info, err := disk.Stat(j.Path)
	if err != nil || j.Options.DryRun {
		return err
	}
	draft, err := Draft(j.Path, info.Mode.Perm()|0o600, Bytes(header))
	if err != nil {
		return err
	}
	defer func() { _ = disk.Remove(draft) }() // if it was not installed
	if err := copySound(draft); err != nil {
		return err
	}
	copied, err := check(j.Context, draft, maint.Options{Accurate: true})
	if err != nil {
		return err
	} else if copied.Damaged() {
		return fmt.Errorf("%s: the repaired copy reads back %w, so the original stays; check the disk", j.Path, fault.ErrDamaged)
	}
	j.Report.Files, j.Report.BytesAfter = copied.Files, copied.BytesBefore
	if err := disk.Link(j.Path, kept); err != nil {
		return err
	}
	if err := disk.SyncDir(filepath.Dir(kept)); err != nil {
		return err
	}
	return Install(draft, j.Path)
}

// RefuseCompactOptions refuses the options that only a compaction takes.
func RefuseCompactOptions(path string, options maint.Options) error {
	if options.To != "" || options.Keep != 0 || options.Compress != "" {
		return fmt.Errorf("%s: a repair works in place, and neither keeps history nor compresses: %w", path, errors.ErrUnsupported)
	}
	return nil
}
