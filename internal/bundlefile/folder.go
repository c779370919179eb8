package bundlefile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"strings"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/segfile"
)

const (
	temporaryPrefix = ".tmp-bundle-"
	// folderIDName is the file that tells one pushed folder from another.
	folderIDName = ".seqfs-id"
)

// PathIn is where a bundle is published.
func PathIn(folder string, id ID) string { return filepath.Join(folder, id.String()+Suffix) }

// Paths lists the bundles of a folder. Hidden names are left out, as copying
// tools use them for files that are not yet whole.
func Paths(folder string) ([]string, error) {
	entries, err := disk.ReadDir(folder)
	var paths []string
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name, Suffix) && !strings.HasPrefix(entry.Name, ".") && !entry.Type.IsDir() {
			paths = append(paths, filepath.Join(folder, entry.Name))
		}
	}
	return paths, err
}

// PathsAt lists the bundles of a folder, or gives the path itself if it is no folder.
func PathsAt(path string) (paths []string, isFolder bool, err error) {
	info, err := disk.Stat(path)
	if err != nil || !info.Mode.IsDir() {
		return []string{path}, false, err
	}
	paths, err = Paths(path)
	return paths, true, err
}

// Looks reports whether path is a bundle, sound or not, or a folder that holds
// one or has been pushed as a folder of them.
func Looks(path string, info disk.Info) bool {
	if info.Mode.IsDir() {
		paths, _ := Paths(path)
		_, err := disk.Stat(filepath.Join(path, folderIDName))
		return len(paths) > 0 || err == nil
	}
	if strings.HasSuffix(path, Suffix) {
		return true
	}
	file, err := disk.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	start := make([]byte, len(magic))
	return segfile.ReadFull(file, start, 0) == nil && string(start) == magic
}

// Newest returns the newest ID in a folder. Unreadable bundles count by their names.
func Newest(folder string) (ID, error) {
	paths, err := Paths(folder)
	var newest ID
	for _, path := range paths {
		if header, err := ReadHeader(path); err == nil {
			newest = newest.Max(header.ID)
		} else {
			newest = newest.Max(parseID(filepath.Base(path)))
		}
	}
	return newest, err
}

func parseID(name string) ID {
	var id ID
	if _, err := fmt.Sscanf(name, "%16x-%16x"+Suffix, &id.Clock, &id.Node); err != nil || id.Clock >= math.MaxInt64 {
		return ID{}
	}
	return id
}

// Sweep removes the temporary files of builders that have died.
func Sweep(folder string) {
	entries, _ := disk.ReadDir(folder) // the builder that follows reports a bad folder
	for _, entry := range entries {
		if id, ok := strings.CutPrefix(entry.Name, temporaryPrefix); ok {
			id, _, _ = strings.Cut(id, ".")
			if abandoned(filepath.Join(folder, temporaryPrefix+id)) {
				_ = disk.Remove(filepath.Join(folder, entry.Name))
			}
		}
	}
}

func abandoned(path string) bool {
	file, err := disk.Open(path)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	defer file.Close()
	info, statErr := file.Stat()
	locked, lockErr := file.Locked(1)
	// A builder locks its file a moment after making it, and before writing to it.
	return statErr == nil && lockErr == nil && !locked && (info.Size > 0 || time.Since(info.ModTime) > time.Hour)
}

// Snapshot holds a bundle, or the whole ones of a folder, still for a push.
func Snapshot(path string) (*disk.Snapshot, error) {
	paths, isFolder, err := PathsAt(path)
	if err != nil {
		return nil, err
	}
	var held segfile.Parts
	for _, bundle := range paths {
		// A bundle that cannot be read fails the push: leaving it out would drop it
		// from a backup that may hold its only sound copy.
		if err := hold(&held, bundle); err != nil {
			return nil, errors.Join(err, held.Release())
		}
	}
	if !isFolder {
		return held.Snapshot(held.List[0].Lineage), nil
	}
	id, err := folderID(path, &held)
	if err != nil {
		return nil, errors.Join(err, held.Release())
	}
	return held.Snapshot(id), nil
}

func hold(held *segfile.Parts, path string) error {
	file, err := disk.Open(path)
	if err != nil {
		return err
	}
	h, t, err := readEnds(file)
	if err == nil && t.durable < t.rows {
		err = segfile.Settle(file) // or a crash could take back what was pushed
	}
	if err != nil {
		file.Close()
		return err
	}
	name := filepath.Base(path)
	if !strings.HasSuffix(name, Suffix) {
		name += Suffix
	}
	return held.AddFile(name, file, h.tombstonesAt()+t.leading()*rowSize, h.ID.String(), nil)
}

// folderID returns what stays the same while a folder's bundles come and go. The
// first push leaves it in the folder, and pulls carry it along.
func folderID(folder string, held *segfile.Parts) (string, error) {
	path := filepath.Join(folder, folderIDName)
	id, err := disk.ReadFile(path, 256)
	if errors.Is(err, fs.ErrNotExist) {
		id = []byte(rand.Text() + "\n")
		if err = disk.ReplaceFile(path, id, 0o600); err != nil && len(held.List) > 0 {
			// A folder that cannot be written is known by its first bundle.
			id, err = []byte(held.List[0].Lineage+"\n"), nil
		}
	}
	held.AddBytes(folderIDName, id)
	return strings.TrimSpace(string(id)), err
}
