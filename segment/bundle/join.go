package bundle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"syscall"

	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// JoinOptions steers [Combine] and [Merge].
type JoinOptions struct {
	// IndexName is the new bundle's. Without it the bundles must agree on one.
	IndexName string
	// DryRun takes the same decisions and writes nothing.
	DryRun bool
	// Progress, if set, is told now and then how many bytes are done, of how many.
	Progress func(done, total int64)
}

// Joined is the outcome of [Combine] or [Merge].
type Joined struct {
	Path  string // empty after a dry run
	Files int64
	// DeadBytes is what deleted and shadowed files took in the bundles that were
	// joined. Combine keeps these bytes and Merge drops them.
	DeadBytes int64
}

// Combine writes one bundle into the folder output that can stand in for all of
// bundles, which it leaves in place. It copies their contents without reading them.
// A folder among them stands for all its bundles.
//
// Files and tombstones keep their age. So a folder shows the same tree with the new
// bundle added and with the old ones removed, whichever others it holds.
func Combine(ctx context.Context, output string, bundles []string, options JoinOptions) (Joined, error) {
	return (&joiner{ctx: ctx, JoinOptions: options}).run(output, bundles)
}

// Merge is like [Combine], but drops the bytes of deleted and shadowed files, and
// verifies the rest. Files that were compressed stay so.
func Merge(ctx context.Context, output string, bundles []string, options JoinOptions) (Joined, error) {
	return (&joiner{ctx: ctx, JoinOptions: options, merging: true}).run(output, bundles)
}

type joiner struct {
	JoinOptions
	ctx         context.Context
	merging     bool
	builder     *bundlefile.Builder
	deleted     bundlefile.Deletions
	done, total int64
}

func (j *joiner) run(output string, places []string) (Joined, error) {
	var bundles []string
	for _, place := range places {
		paths, _, err := bundlefile.PathsAt(place)
		if err != nil {
			return Joined{}, err
		} else if len(paths) == 0 {
			return Joined{}, fmt.Errorf("%s holds no bundles; check the path", place)
		}
		bundles = append(bundles, paths...)
	}
	if len(bundles) == 0 {
		return Joined{}, errors.New("no bundles to join; name at least one")
	}
	cache := new(bundlefile.Cache)
	var layers []layerState
	seen := map[disk.Identity]bool{}
	for _, bundle := range bundles {
		file, tombstones, err := bundlefile.Open(bundle, cache)
		if err != nil {
			return Joined{}, err
		}
		defer file.Close()
		if !seen[file.Disk.Identity] {
			seen[file.Disk.Identity] = true
			layers = append(layers, layerState{&layer{File: file}, tombstones.Deleted, file.Disk.Size})
		}
		if first := layers[0]; j.IndexName == "" && file.IndexName != first.IndexName {
			return Joined{}, fmt.Errorf("%s belongs to index %q, but %s to index %q; to join them all the same, give the new index name (--index-name)",
				first.Path, first.IndexName, bundle, file.IndexName)
		}
	}
	v := newView(layers, bundlefile.Deletions{})
	usage, err := v.usage()
	joined := Joined{Files: usage.Files, DeadBytes: usage.DeadBytes}
	if err != nil || j.DryRun {
		return joined, err
	}
	if j.builder, err = startBundle(output, cmp.Or(j.IndexName, layers[0].IndexName), v.layers[0].ID); err != nil {
		return Joined{}, err
	}
	defer j.builder.Close()
	needed := usage.LiveBytes + usage.DeadBytes
	if j.total = needed; j.merging {
		needed, j.total = usage.LiveBytes, usage.ContentBytes
	}
	if space, err := disk.SpaceAt(output); err == nil && space.Total > 0 && space.Free < needed {
		return Joined{}, fmt.Errorf("%s: %w: the new bundle needs %d bytes and %d are free; make room, or choose another folder",
			output, syscall.ENOSPC, needed, space.Free)
	}
	if err := j.fill(v, cache); err != nil {
		return Joined{}, err
	}
	joined.Path, err = j.builder.Publish(j.deleted)
	return joined, err
}

func (j *joiner) fill(v *view, cache *bundlefile.Cache) error {
	for i := len(v.layers) - 1; i >= 0 && !j.merging; i-- {
		if err := j.builder.Adopt(j.ctx, v.layers[i].File, j.advance); err != nil {
			return err
		}
	}
	j.deleted = bundlefile.Deletions{}
	if err := j.addDir(v.root, ""); err != nil {
		return err
	}
	// Tombstones may have come while the contents were being copied.
	j.deleted.AddAll(v.deleted)
	for _, l := range v.layers {
		file, tombstones, err := bundlefile.Open(l.Path, cache)
		if err != nil {
			return err
		}
		file.Close()
		j.deleted.AddAll(tombstones.Deleted)
	}
	return nil
}

func (j *joiner) advance(bytes int64) {
	if j.done += bytes; j.Progress != nil {
		j.Progress(j.done, j.total)
	}
}

func (j *joiner) addDir(d *directory, at string) error {
	j.builder.Enter(*d.sources[0].Entry)
	err := d.each(func(winner source, sub *directory) error {
		switch {
		case j.ctx.Err() != nil:
			return j.ctx.Err()
		case sub != nil:
			// A file that stood here between two directories hid the older one's
			// children, in bundles that are not being joined too.
			if sub.floor != d.floorOf(winner.Name) {
				j.deleted.Add(sub.path, sub.floor)
			}
			return j.addDir(sub, path.Join(at, winner.Name))
		case j.merging:
			return j.copyFile(winner, at)
		}
		j.builder.AddAdopted(winner.layer.File, *winner.Entry)
		return nil
	})
	if err != nil {
		return err
	}
	return j.builder.Leave()
}

func (j *joiner) copyFile(file source, dir string) error {
	entry := *file.Entry
	readErr, err := j.builder.Store(&entry, &contentsReader{ctx: j.ctx, file: file, advance: j.advance}, entry.Packed())
	if damage, ok := errors.AsType[*fault.Damage](readErr); ok {
		damage.Cause += fmt.Sprintf(", in %q", path.Join(dir, file.Name))
		damage.Remedy += ", or give that file up with: fct bundle delete"
	}
	j.builder.Add(entry)
	return cmp.Or(err, readErr)
}

// contentsReader reads a file from start to end.
type contentsReader struct {
	ctx     context.Context
	file    source
	offset  int64
	advance func(bytes int64)
}

func (r *contentsReader) Read(p []byte) (int, error) {
	if r.offset == r.file.Size {
		return 0, io.EOF
	}
	n, err := r.file.layer.ReadAt(r.file.Entry, p, r.offset)
	r.offset += int64(n)
	r.advance(int64(n))
	return n, cmp.Or(err, r.ctx.Err())
}
