package remote

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/seqfs/seqfs/internal/disk"
)

// largestGap is how many bytes a pull fetches needlessly to save a request.
const largestGap = 128 << 10

// step is how, and so when, a pull changes a file.
type step int

const (
	grow step = iota
	add
	replaceLog
	replace
)

// update is a file that a pull changes. Its staged copy has the new bytes at their
// offsets, and unless the file only grows, all the others too.
type update struct {
	*file
	step         step
	path, staged string
	// lacking are the extents that the target's file does not have, and had is its size.
	lacking []extent
	had     int64
}

// sharesBytes tells whether a target too damaged to give its id is the pushed store.
func (p *puller) sharesBytes() bool {
	var compare comparer
	for _, f := range p.pushed.files {
		if local, err := disk.Open(p.pathOf(f.name)); err == nil {
			shares := slices.ContainsFunc(f.extents, func(x extent) bool { return f.lineage != "" && compare.holds(local, x) })
			if local.Close(); shares {
				return true
			}
		}
	}
	return false
}

// plan compares the target with the pushed files.
func (p *puller) plan(ctx context.Context) error {
	var compare comparer
	for _, name := range slices.Sorted(maps.Keys(p.pushed.files)) {
		f := p.pushed.files[name]
		if f.mode.IsDir() {
			continue
		}
		hash := digestOf([]byte(name))
		u := &update{file: f, step: add, path: p.pathOf(name), staged: filepath.Join(p.work, hex.EncodeToString(hash[:])), lacking: f.extents}
		local, err := disk.Open(u.path)
		if err == nil {
			err = errors.Join(p.compare(ctx, u, local, &compare), local.Close())
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if u.step == add || len(u.lacking) > 0 || u.had != f.size {
			p.updates = append(p.updates, u)
		}
	}
	return nil
}

func (p *puller) compare(ctx context.Context, u *update, local disk.File, compare *comparer) error {
	info, err := local.Stat()
	if err != nil {
		return err
	}
	u.had, u.lacking, u.step = info.Size, nil, replace
	part := p.local[u.name]
	if u.lineage != "" {
		if u.step = replaceLog; part.Lineage == u.lineage && !p.options.Force {
			// The file may be longer than the part: by padding, or a torn tail.
			u.step, u.had = grow, min(part.Size, info.Size)
		}
	}
	if u.step == grow && u.had > u.size {
		return p.changedHere("has more in " + u.name + " than was pushed")
	}
	for i, x := range u.extents {
		if err := ctx.Err(); err != nil {
			return err
		}
		settled := u.step == grow && x.start >= u.volatile && x.end() <= u.had
		if last := i == len(u.extents)-1 || u.extents[i+1].end() > u.had; settled && !last {
			continue // its lineage vouches for it
		}
		if x.end() > u.had || !compare.holds(local, x) {
			if u.lacking = append(u.lacking, x); settled {
				return p.changedHere("differs in " + u.name + " from what was pushed")
			}
		}
	}
	return nil
}

// wanted is an extent to fetch into a staged file.
type wanted struct {
	extent
	into string
}

// stage fetches what the target lacks, but for what an interrupted pull has left.
func (p *puller) stage(ctx context.Context, report *PullReport) error {
	var compare comparer
	var all []wanted
	for _, u := range p.updates {
		left, err := disk.Open(u.staged)
		for _, x := range u.lacking {
			if err == nil && ctx.Err() == nil && compare.holds(left, x) {
				report.ResumedBytes += x.length
			} else {
				all, report.FetchedBytes = append(all, wanted{x, u.staged}), report.FetchedBytes+x.length
			}
		}
		if err == nil {
			left.Close()
		}
	}
	if p.options.DryRun {
		return ctx.Err()
	}
	err := inParallel(ctx, p.updates, func(_ context.Context, u *update) error { return u.prepare() })
	if err != nil {
		return err
	}
	var done atomic.Int64
	err = inParallel(ctx, intoRequests(all), func(ctx context.Context, run []wanted) error {
		at, end := run[0].at, int64(0)
		for _, w := range run {
			end = max(end, w.at+w.length)
		}
		return download(ctx, p.from, *run[0].object, at, end-at, func(payload []byte) error {
			for _, w := range run {
				if err := p.write(w, payload[w.at-at:][:w.length]); err != nil {
					return err
				}
				if p.options.Progress != nil {
					p.options.Progress(done.Add(w.length), report.FetchedBytes)
				}
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	return inParallel(ctx, p.updates, func(_ context.Context, u *update) error {
		return editFile(u.staged, 0, func(staged disk.File) error { return staged.Sync() })
	})
}

func inParallel[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	group, inner := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, item := range items {
		if inner.Err() == nil {
			group.Go(func() error { return do(inner, item) })
		}
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

// intoRequests groups extents that lie close together in one object.
func intoRequests(all []wanted) (runs [][]wanted) {
	slices.SortFunc(all, func(a, b wanted) int { return a.comparePlace(b.extent) })
	for first, i := 0, 0; i < len(all); i++ {
		if i == len(all)-1 || all[i+1].object != all[i].object || all[i+1].at > all[i].at+all[i].length+largestGap {
			runs, first = append(runs, all[first:i+1]), i+1
		}
	}
	return runs
}

func (p *puller) write(w wanted, contents []byte) error {
	if digestOf(contents) != w.hash {
		return damage(p.from, *w.object, w.at/blockSize*sealedSize, "it does not hold the bytes that the catalog names")
	}
	return editFile(w.into, 0, func(staged disk.File) error {
		_, err := staged.WriteAt(contents, w.start)
		if w.length >= worthListing {
			staged.Advise(w.start, w.length, disk.StartWriting)
		}
		return err
	})
}

// editFile opens a file for the length of use, and with a mode makes it if it is missing.
func editFile(path string, mode fs.FileMode, use func(disk.File) error) error {
	flag := os.O_RDWR
	if mode != 0 {
		flag |= os.O_CREATE
	}
	opened, err := disk.OpenFile(path, flag, mode)
	if err != nil {
		return err
	}
	return errors.Join(use(opened), opened.Close())
}

// prepare makes the staged file, with the bytes that a replaced file already has.
func (u *update) prepare() error {
	return editFile(u.staged, u.mode.Perm()|0o600, func(staged disk.File) error {
		if err := staged.Truncate(u.size); err != nil || u.step == grow || len(u.lacking) == len(u.extents) {
			return err
		}
		lacking := map[int64]bool{}
		for _, x := range u.lacking {
			lacking[x.start] = true
		}
		return copyExtents(u.path, staged, slices.DeleteFunc(slices.Clone(u.extents), func(x extent) bool { return lacking[x.start] }))
	})
}

func copyExtents(from string, to disk.File, extents []extent) error {
	source, err := disk.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	var compare comparer
	for _, x := range extents {
		if !compare.holds(source, x) {
			return errors.New(from + " changed during the pull; try again")
		}
		if _, err := to.WriteAt(compare.buffer, x.start); err != nil {
			return err
		}
	}
	return nil
}

// checkJoins compares the end of each growing file with the fetched extent that
// overlaps it, which its hash alone could not vouch for.
func (p *puller) checkJoins() error {
	for _, u := range p.updates {
		for _, x := range u.lacking {
			if u.step != grow || x.start < u.volatile || x.start >= u.had {
				continue
			}
			var sides [2][]byte
			for i, path := range []string{u.path, u.staged} {
				sides[i] = make([]byte, u.had-x.start)
				if err := editFile(path, 0, func(f disk.File) error { return readPart(path, f, sides[i], x.start) }); err != nil {
					return err
				}
			}
			if !bytes.Equal(sides[0], sides[1]) {
				return p.changedHere("differs in " + u.name + " from what was pushed")
			}
		}
	}
	return nil
}

// apply puts the staged bytes in place. A file that grows gets its tail before
// the header that speaks of it.
func (u *update) apply() error {
	if u.step != grow {
		return disk.Rename(u.staged, u.path)
	}
	tail := slices.IndexFunc(u.lacking, func(x extent) bool { return x.start >= u.volatile })
	if tail < 0 {
		tail = len(u.lacking)
	}
	return editFile(u.path, 0, func(live disk.File) error {
		for _, extents := range [][]extent{u.lacking[tail:], u.lacking[:tail]} {
			if err := copyExtents(u.staged, live, extents); err != nil {
				return err
			}
			if err := errors.Join(live.Truncate(u.size), live.Sync()); err != nil {
				return err
			}
		}
		return nil
	})
}
