// Package storage keeps a dataset's segments: it finds, reads, changes and checks
// them, each under its own lock. docs/formats/dataset.md gives the order of the
// writes, on which safety in a crash rests.
package storage

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/dataset/config"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/segdata"
	"github.com/seqfs/seqfs/internal/dataset/sidecar"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/shellword"
)

const (
	// markName is the file that marks a dataset as ours. Its bytes are the locks.
	markName   = "seqfs.dataset"
	markFormat = "seqfs dataset %d\nid %s\n"
)

// Dataset is a dataset's directory. It holds nothing open, and may be used concurrently.
type Dataset struct {
	Path   string
	Config config.Config
	// Foreign is set if arkimet wrote it.
	Foreign bool
	Now     func() time.Time
	Warn    func(error)

	id        string
	manifests sync.Map // of cachedManifest by path, and of made-up ones by shelf
	offline   sync.Map // the archives that have been warned of
}

// Detect returns the type of the dataset at path, or "" if it holds none.
func Detect(path string) string {
	contents, _ := disk.ReadFile(filepath.Join(path, config.FileName), config.MaxSize) // opening it says what is wrong
	if name := config.TypeOf(contents); name != "" || !exists(filepath.Join(path, markName)) {
		return name
	}
	return config.Iseg
}

// Create makes an empty dataset from the keys of its config.
func Create(path string, settings map[string]string) error {
	contents, err := config.Compose(settings)
	if err != nil {
		return err
	}
	if entries, _ := disk.ReadDir(path); slices.ContainsFunc(entries, func(e disk.Entry) bool { return e.Name != LostDir }) {
		return fmt.Errorf("%s is not empty (%w); name a new or empty directory", path, fs.ErrExist)
	}
	if err := disk.MkdirAll(filepath.Dir(filepath.Clean(path)), segdata.DirMode); err != nil {
		return err
	}
	if err := disk.MkdirAll(path, 0o700); err != nil {
		return err
	}
	if err := replaceFile(filepath.Join(path, config.FileName), contents); err != nil {
		return err
	}
	d, err := Open(path, nil)
	if err != nil {
		return err
	}
	if err := d.claim(); err != nil || d.Config.Type == config.Iseg {
		return err
	}
	return d.writeManifest(d.live(), sidecar.Manifest{})
}

// Open reads a dataset's settings. warn may be nil.
func Open(path string, warn func(error)) (*Dataset, error) {
	if warn == nil {
		warn = func(error) {}
	}
	d := &Dataset{Path: path, Now: time.Now, Warn: warn}
	configPath := filepath.Join(path, config.FileName)
	contents, err := disk.ReadFile(configPath, config.MaxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w; a dataset needs this file, with at least its type, format and step", err)
	} else if err != nil {
		return nil, err
	}
	marked, err := d.readMark()
	if err != nil {
		return nil, err
	}
	d.Foreign = !marked && authorUnder(path, 0) == sidecar.Arkimet
	if d.Config, err = config.Parse(configPath, contents, d.Foreign, warn); err != nil {
		return nil, err
	}
	return d, nil
}

func (d *Dataset) readMark() (marked bool, err error) {
	path := d.at(markName)
	contents, err := disk.ReadFile(path, 4096)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	// A mark that a crash tore is written again by the next writer.
	var version int64
	if version, d.id = parseMark(contents); version > sidecar.Version {
		return true, fault.Newer(path, version, sidecar.Version)
	}
	return true, nil
}

func parseMark(contents []byte) (version int64, id string) {
	_, _ = fmt.Fscanf(bytes.NewReader(contents), markFormat, &version, &id) // what is missing stays empty
	return version, id
}

// authorUnder looks for the first file that tells who wrote a dataset with no mark.
func authorUnder(dir string, depth int) sidecar.Author {
	const deepest = 3               // .archive/last/2024
	entries, _ := disk.ReadDir(dir) // reading the dataset reports it
	hint := sidecar.Unknown
	for _, entry := range entries {
		path, author := filepath.Join(dir, entry.Name), sidecar.Unknown
		switch extension := filepath.Ext(entry.Name); {
		case extension == indexSuffix || extension == metadataSuffix:
			author = sidecar.AuthorOf(path)
		case extension == arkimetLockSuffix || entry.Name == arkimetLock || entry.Name == ".summaries":
			hint = sidecar.Arkimet
		case !entry.Type.IsRegular() && depth < deepest && (extension == "" || entry.Name == archivesDir):
			author = authorUnder(path, depth+1)
		}
		if author != sidecar.Unknown {
			return author
		}
	}
	return hint
}

// Writable explains why a dataset of arkimet's is not.
func (d *Dataset) Writable() error {
	if !d.Foreign {
		return nil
	}
	format := d.Config.Format.Name
	if d.Config.Format.Scan == nil {
		format = "FORMAT"
	}
	return fmt.Errorf("%s: arkimet wrote this dataset, so seqfs only reads it (%w); make one with "+
		"\"filesys create --type %s --format %s --step %s NEW\" and copy the data over with: filesys import NEW %s",
		d.Path, syscall.EROFS, d.Config.Type, format, d.Config.Step, shellword.Quote(d.Path))
}

// claim makes sure that the dataset has its mark, which one begun with only a config lacks.
func (d *Dataset) claim() error {
	if err := d.Writable(); err != nil {
		return err
	}
	file, err := disk.OpenFile(d.at(markName), os.O_RDWR|os.O_CREATE, segdata.FileMode)
	if err != nil {
		return err
	}
	defer file.Close()
	if d.id != "" {
		return nil
	}
	if err := file.Lock(manifestSlot, disk.Exclusive, true); err != nil {
		return err
	}
	contents, err := disk.ReadFile(file.Path(), 4096)
	if _, id := parseMark(contents); id != "" || err != nil {
		return err
	}
	disk.KeepOwner(file.Path())
	if _, err := file.WriteAt(fmt.Appendf(nil, markFormat, sidecar.Version, fmt.Sprintf("%016x", rand.Uint64())), 0); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return disk.SyncDir(d.Path)
}

// ParseQuery reads a query on this dataset's format.
func (d *Dataset) ParseQuery(source string) (query.Query, error) {
	return query.Parse(source, d.Config.Format.Fields, d.Now())
}

// Scratch returns a file with no name, on the dataset's disk unless nothing may change there.
func (d *Dataset) Scratch(elsewhere bool) (disk.File, error) {
	dir := d.Path
	if elsewhere {
		dir = os.TempDir()
	}
	path := filepath.Join(dir, fmt.Sprintf(".seqfs-%016x%s", rand.Uint64(), temporarySuffix))
	file, err := disk.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if err := disk.Remove(path); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func (d *Dataset) at(parts ...string) string {
	return filepath.Join(d.Path, filepath.Join(parts...))
}

// command spells the command that does a job on this dataset: "fix" or "repack".
func (d *Dataset) command(job string, flags ...string) string {
	words := []string{"filesys", job}
	if d.Foreign {
		words = []string{"arki-check", cmp.Or(map[string]string{"repack": "--fix --repack"}[job], "--fix")}
	}
	return strings.Join(slices.Concat(words, flags, []string{shellword.Quote(d.Path)}), " ")
}

func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

// exists is for files whose absence is the safe guess.
func exists(path string) bool {
	_, err := disk.Stat(path)
	return err == nil
}

func statIfThere(path string) (info disk.Info, there bool, err error) {
	if info, err = disk.Stat(path); isAbsent(err) {
		return info, false, nil
	}
	return info, err == nil, err
}

func removeIfThere(paths ...string) error {
	for _, path := range paths {
		_, there, err := statIfThere(path)
		if there {
			err = disk.RemoveAll(path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func replaceFile(path string, contents []byte) error {
	defer disk.KeepOwner(path)
	return disk.ReplaceFile(path, contents, segdata.FileMode)
}
