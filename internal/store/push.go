package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/remote"
	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
	"github.com/seqfs/seqfs/internal/fault"
)

// Pusher pushes a store of any kind to one destination.
type Pusher struct {
	path   string
	pusher *remote.Pusher
	warn   func(error)
}

// NewPusher prepares to push the store at path to an s3:// URL or a directory.
func NewPusher(path, destination string, options remote.PushOptions) (*Pusher, error) {
	if _, _, err := Detect(path); err != nil {
		return nil, err
	}
	if err := keepApart(path, destination); err != nil {
		return nil, err
	}
	pusher, err := remote.NewPusher(destination, options)
	if err != nil {
		return nil, err
	}
	return &Pusher{path: path, pusher: pusher, warn: options.Warn}, nil
}

// Close frees the connections.
func (p *Pusher) Close() { p.pusher.Close() }

// Push sends what has changed.
func (p *Pusher) Push(ctx context.Context) (remote.PushReport, error) {
	return p.pusher.Push(ctx, func() (remote.Local, error) { return snapshot(p.path) })
}

// Follow pushes until ctx ends, and shows the first push and each that did something.
// Once the first has worked, only a refusal stops it: it warns of other trouble and tries again.
func (p *Pusher) Follow(ctx context.Context, interval time.Duration, show func(remote.PushReport) error) error {
	failing := false
	for first := true; ; first = false {
		report, err := p.Push(ctx)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil && (first || errors.Is(err, remote.ErrRefused) || errors.Is(err, fault.ErrNewer)):
			return err
		case err != nil && !failing && p.warn != nil:
			p.warn(fmt.Errorf("%w; still trying", err))
		case err == nil && (first || failing || report.Changed || report.RemovedObjects > 0):
			if err := show(report); err != nil {
				return err
			}
		}
		failing = err != nil
		if err := bucket.Sleep(ctx, interval); err != nil {
			return err
		}
	}
}

// Pull makes the store at path a copy of what was pushed to source.
func Pull(ctx context.Context, source, path string, options remote.PullOptions) (remote.PullReport, error) {
	if path == "" {
		return remote.PullReport{}, errors.New("the store's path is empty")
	}
	if err := keepApart(path, source); err != nil {
		return remote.PullReport{}, err
	}
	path = filepath.Clean(path)
	target := remote.Target{Path: path, Take: func() (remote.Local, error) { return snapshot(path) }}
	if kind, _, err := Detect(path); err == nil && kind.Hold != nil {
		target.Hold = func() (func(), error) { return kind.Hold(path) }
	}
	return remote.Pull(ctx, source, target, options)
}

func snapshot(path string) (remote.Local, error) {
	kind, name, err := Detect(path)
	if err != nil {
		return remote.Local{}, err
	}
	if kind.Snapshot == nil {
		return remote.Local{}, fmt.Errorf("%s: a store of type %s cannot be pushed", path, name)
	}
	info, err := disk.Stat(path)
	if err != nil {
		return remote.Local{}, err
	}
	taken, err := kind.Snapshot(path)
	if err != nil {
		return remote.Local{}, err
	}
	taken.Parts = slices.DeleteFunc(taken.Parts, func(part disk.Part) bool {
		return part.Name == "." || strings.HasPrefix(part.Name+"/", remote.PullDir+"/")
	})
	local := remote.Local{Snapshot: taken, Path: path, Type: name, Log: kind.Log}
	if local.Kept, err = keptOriginals(kind, path); err != nil {
		if taken.Release != nil {
			err = errors.Join(err, taken.Release())
		}
		return remote.Local{}, err
	}
	if !info.Mode.IsDir() && len(taken.Parts) > 0 {
		local.Main = taken.Parts[0].Name
	}
	return local, nil
}

func keptOriginals(kind Kind, path string) (kept []string, err error) {
	if kind.Kept == nil {
		return nil, nil
	}
	dir, prefix := kind.Kept(path)
	entries, err := disk.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) { // a file can be read in a directory that cannot
		return nil, nil
	}
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name, prefix) {
			kept = append(kept, filepath.Join(dir, entry.Name))
		}
	}
	return kept, err
}

// keepApart refuses a store and a destination of which one lies in the other.
func keepApart(path, location string) error {
	if remote.IsURL(location) || location == "" {
		return nil
	}
	one, other := realPath(path)+"/", realPath(location)+"/"
	if strings.HasPrefix(one, other) || strings.HasPrefix(other, one) {
		return fmt.Errorf("%s and %s lie one inside the other; keep a store and its pushed copy in separate directories", path, location)
	}
	return nil
}

// realPath resolves the symbolic links in as much of a path as exists.
func realPath(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	} else if parent := filepath.Dir(path); parent != path {
		return filepath.Join(realPath(parent), filepath.Base(path))
	}
	return path
}
