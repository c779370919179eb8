package archive

import (
	"context"
	"errors"
	"fmt"

	"github.com/seqfs/seqfs/internal/container"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/keyname"
	"github.com/seqfs/seqfs/maint"
)

// Check verifies the description of every element of an archive file, and with
// Accurate its contents. It changes nothing, and may run beside a writer.
func Check(ctx context.Context, path string, options maint.Options) (maint.Report, error) {
	job := &container.Job{Context: ctx, Path: path, Options: options}
	a, err := Open(path, Options{})
	if err != nil {
		err = job.Found("", err)
		return job.Report, err
	}
	defer a.Close()
	err = a.check(job)
	return job.Report, err
}

func (a *Archive) check(job *container.Job) error {
	size, err := a.medium.Size()
	if err != nil {
		return err
	}
	job.Report.BytesBefore, job.Remedy = size, container.RepairCommand(job.Path)
	for element, err := range a.Elements(0) {
		name := ""
		if err == nil {
			job.Report.Files++
			if name = keyname.Encode(element.Name); job.Options.Accurate {
				err = job.Verify(element.Open(), element.Size)
			}
		}
		if err := errors.Join(job.Found(name, err), job.Advance(element.Next)); err != nil {
			return err
		}
	}
	if a.degraded {
		job.Note("degraded", "one copy of the header is unsound; no element is affected")
	}
	if writing, _ := a.medium.(diskFile).Locked(container.WriterSlot); !writing && size > a.end {
		job.Note("unfinished", fmt.Sprintf("%d bytes at the end are no whole element; the next addition drops them", size-a.end))
	}
	return nil
}

// Repair replaces a damaged archive file with a copy of its sound elements, and
// keeps the original as path+".damaged". It reports each loss. Where the last
// element of a name is lost, the one before it counts again.
func Repair(ctx context.Context, path string, options maint.Options) (maint.Report, error) {
	if err := container.RefuseCompactOptions(path, options); err != nil {
		return maint.Report{}, err
	} else if _, err := disk.Stat(path); err != nil {
		return maint.Report{}, err
	}
	a, err := Open(path, Options{Write: true})
	if err != nil {
		return maint.Report{}, err
	}
	defer a.Close()
	options.Accurate = true
	job := &container.Job{Context: ctx, Path: path, Options: options}
	if err = a.check(job); err == nil {
		err = job.Salvage(newHeader(), func(draft string) error { return a.copySound(job, draft) }, Check)
	}
	return job.Report, err
}

func (a *Archive) copySound(job *container.Job, draft string) (err error) {
	to, err := Open(draft, Options{Write: true})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, to.Close()) }()
	for element, err := range a.Elements(0) {
		if err == nil {
			err = to.Add(element.Header, element.Open())
		}
		if err != nil && !errors.Is(err, fault.ErrDamaged) {
			return err
		} else if err := job.Advance(element.Next); err != nil {
			return err
		}
	}
	return nil
}
