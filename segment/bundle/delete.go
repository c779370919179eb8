package bundle

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/seqfs/seqfs/internal/bundlefile"
)

// Delete durably appends a tombstone to a bundle for each path. It deletes the path
// and all under it, in that bundle and in the older ones beside it, now or later;
// so the path need not exist.
func Delete(bundle string, paths ...string) error {
	hashes, err := hashPaths(paths)
	if err != nil {
		return err
	}
	return bundlefile.Delete(bundle, hashes)
}

// CanDelete changes nothing, and returns the error with which [Delete] would refuse.
func CanDelete(bundle string, paths ...string) error {
	if _, err := hashPaths(paths); err != nil {
		return err
	}
	return bundlefile.Delete(bundle, nil)
}

func hashPaths(paths []string) ([]bundlefile.PathHash, error) {
	hashes := make([]bundlefile.PathHash, len(paths))
	for i, path := range paths {
		names, err := splitPath(path)
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			hashes[i] = hashes[i].Child(name)
		}
	}
	return hashes, nil
}

func splitPath(path string) ([]string, error) {
	names := slices.DeleteFunc(strings.Split(path, "/"), func(name string) bool { return name == "" || name == "." })
	if len(names) == 0 || slices.ContainsFunc(names, func(name string) bool { return !bundlefile.ValidName(name) }) {
		return nil, fmt.Errorf(`%q is no path inside a bundle (%w); give one from its top, such as docs/a.txt, without ".."`, path, fs.ErrInvalid)
	}
	return names, nil
}
