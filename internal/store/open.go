package store

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/mountpoint"
	"github.com/seqfs/seqfs/tree"
)

// Store is an open store.
type Store struct {
	Type string
	Tree tree.Tree
}

// Detect returns the kind and the type of the store at path.
func Detect(path string) (Kind, string, error) {
	info, err := disk.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Kind{}, "", fmt.Errorf("%s: no such store (%w); make one with: filesys create %s", path, fs.ErrNotExist, path)
	} else if err != nil {
		return Kind{}, "", err
	}
	for _, kind := range kinds {
		if name := kind.Detect(path, info); name != "" {
			return kind, name, nil
		}
	}
	if dir, err := mountpoint.Resolve(path); err == nil {
		if mount, found, _ := mountpoint.Find(dir); found {
			return Kind{}, "", fmt.Errorf("%s is a mount point, and so %w; name the store behind it: %s", path, fault.ErrForeign, mount.Source)
		}
	}
	if info.Mode.IsDir() {
		// A store that may not be read looks like none at all.
		if _, err := disk.ReadDir(path); err != nil {
			return Kind{}, "", fmt.Errorf("%w; run this as the store's owner", err)
		}
	}
	return Kind{}, "", fmt.Errorf("%s is not a store: %w; check the path, or make a store with: filesys create STORE",
		path, fault.ErrForeign)
}

// Open opens the store at path, whatever its kind.
func Open(path string, options Options) (Store, error) {
	kind, name, err := Detect(path)
	if errors.Is(err, fault.ErrForeign) && options.IndexName != "" {
		kind, name, err = bundleKind, BundleType, nil // a folder whose bundles are yet to come
	}
	if err != nil {
		return Store{}, err
	}
	var opened tree.Tree
	if options.Write && options.DryRun && kind.TakesFiles {
		opened, err = rehearse(kind, path, options)
	} else {
		opened, err = kind.Open(path, options)
	}
	if err != nil {
		return Store{}, err
	}
	if _, ok := opened.(Historian); !ok && !options.At.IsZero() {
		return Store{}, errors.Join(
			fmt.Errorf("%s: a store of type %s keeps no history; hashed and append stores do", path, name), opened.Close())
	}
	return Store{Type: name, Tree: opened}, nil
}

// Types lists the types that [Create] makes.
func Types() []string {
	var names []string
	for _, kind := range kinds {
		if kind.Create != nil {
			names = append(names, kind.Types...)
		}
	}
	return names
}

// Create makes an empty store.
func Create(path string, options CreateOptions) error {
	for _, kind := range kinds {
		if kind.Create != nil && slices.Contains(kind.Types, options.Type) {
			return kind.Create(path, options)
		}
	}
	return fmt.Errorf("unknown type of store %q; choose one of %v", options.Type, Types())
}
