package crashdisk

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
)

// place is a name in a directory.
type place struct {
	dir  *node
	name string
}

// nameChange is one atomic change of directories: two edits for a rename, else one.
type nameChange []nameEdit

type nameEdit struct {
	place
	target *node // nil removes the name
}

func (p place) node() *node { return p.dir.names[p.name] }

func setName(names map[string]*node, name string, target *node) {
	if target == nil {
		delete(names, name)
	} else {
		names[name] = target
	}
}

func (d *Disk) changeNames(change ...nameEdit) {
	for _, edit := range change {
		if edit.target != nil {
			edit.target.links++
		}
		if old := edit.node(); old != nil {
			old.links--
			d.release(old)
		}
		setName(edit.dir.names, edit.name, edit.target)
		edit.dir.modTime = time.Now()
	}
	d.dirtyNames = append(d.dirtyNames, change)
}

// split divides the unsynced changes of names into those that reach the disk and
// the rest. A change takes along the earlier ones to the same names.
func (d *Disk) split(arrives func(nameChange) bool) (arrived, rest []nameChange) {
	needed := map[place]bool{}
	for _, change := range slices.Backward(d.dirtyNames) {
		if !arrives(change) && !slices.ContainsFunc(change, func(e nameEdit) bool { return needed[e.place] }) {
			rest = append(rest, change)
			continue
		}
		arrived = append(arrived, change)
		for _, edit := range change {
			needed[edit.place] = true
		}
	}
	slices.Reverse(arrived)
	slices.Reverse(rest)
	return arrived, rest
}

func (d *Disk) syncNames(dir *node) {
	arrived, rest := d.split(func(change nameChange) bool {
		return slices.ContainsFunc(change, func(e nameEdit) bool { return e.dir == dir })
	})
	for _, edit := range slices.Concat(arrived...) {
		setName(edit.dir.durableNames, edit.name, edit.target)
	}
	d.dirtyNames, dir.durableTime = rest, dir.modTime
}

func (d *Disk) find(path string) (*node, error) {
	if path != d.root && !strings.HasPrefix(path, d.root+"/") {
		return nil, syscall.EXDEV
	}
	n := d.top
	for name := range strings.FieldsFuncSeq(d.relative(path), func(r rune) bool { return r == '/' }) {
		if !n.mode.IsDir() {
			return nil, syscall.ENOTDIR
		} else if n = n.names[name]; n == nil {
			return nil, syscall.ENOENT
		}
	}
	return n, nil
}

func (d *Disk) findDir(path string) (*node, error) {
	n, err := d.find(path)
	if err == nil && !n.mode.IsDir() {
		return nil, syscall.ENOTDIR
	}
	return n, err
}

// locate finds the place of a name, which need not exist.
func (d *Disk) locate(path string) (place, error) {
	const maxName = 255
	if path == d.root {
		return place{}, syscall.EBUSY
	} else if len(filepath.Base(path)) > maxName {
		return place{}, syscall.ENAMETOOLONG
	}
	dir, err := d.findDir(filepath.Dir(path))
	return place{dir, filepath.Base(path)}, err
}

// add gives a node a name that must be free.
func (d *Disk) add(path string, target *node) error {
	if _, err := d.find(path); err == nil {
		return syscall.EEXIST
	}
	at, err := d.locate(path)
	if err == nil {
		d.changeNames(nameEdit{at, target})
	}
	return err
}

// backend keeps the methods of [disk.Backend] off Disk.
type backend struct{ *Disk }

func (d backend) OpenFile(path string, flag int, perm fs.FileMode) (disk.File, error) {
	f := &file{disk: d.Disk, path: path, access: flag & syscall.O_ACCMODE}
	open := func(Step) error {
		n, err := d.find(path)
		switch {
		case err != nil && flag&os.O_CREATE != 0:
			n = d.newNode(perm.Perm())
			err = d.add(path, n)
		case err != nil:
		case flag&os.O_CREATE != 0 && flag&os.O_EXCL != 0:
			err = syscall.EEXIST
		case n.mode.IsDir() && f.access != os.O_RDONLY:
			err = syscall.EISDIR
		case flag&os.O_TRUNC != 0:
			err = d.truncate(n, 0)
		}
		if err == nil {
			f.node, n.open = n, append(n.open, f)
		}
		return err
	}
	d.mu.Lock()
	_, err := d.find(path)
	switch {
	case err != nil && flag&os.O_CREATE != 0:
		d.mu.Unlock()
		err = d.step(Create, path, open)
	case err == nil && flag&os.O_TRUNC != 0:
		d.mu.Unlock()
		err = d.step(Truncate, path, open)
	default:
		err = pathError("open", path, open(Step{}))
		d.mu.Unlock()
	}
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (d backend) Stat(path string) (disk.Info, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, err := d.find(path)
	if err != nil {
		return disk.Info{}, pathError("stat", path, err)
	}
	return d.info(n), nil
}

func (d backend) ReadDir(path string) ([]disk.Entry, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	dir, err := d.findDir(path)
	if err != nil {
		return nil, pathError("open", path, err)
	}
	var entries []disk.Entry
	for _, name := range slices.Sorted(maps.Keys(dir.names)) {
		entries = append(entries, disk.Entry{Name: name, Type: dir.names[name].mode.Type()})
	}
	return entries, nil
}

func (d backend) Mkdir(path string, perm fs.FileMode) error {
	return d.step(Mkdir, path, func(Step) error { return d.add(path, d.newNode(fs.ModeDir|perm.Perm())) })
}

func (d backend) Remove(path string) error {
	return d.step(Remove, path, func(Step) error {
		at, err := d.locate(path)
		switch {
		case err != nil:
			return err
		case at.node() == nil:
			return syscall.ENOENT
		case len(at.node().names) > 0:
			return syscall.ENOTEMPTY
		}
		d.changeNames(nameEdit{at, nil})
		return nil
	})
}

func (d backend) Rename(from, to string) error {
	return d.step(Rename, from, func(Step) error {
		source, err := d.locate(from)
		if err != nil {
			return err
		}
		target, err := d.locate(to)
		if err != nil {
			return err
		}
		switch moved, replaced := source.node(), target.node(); {
		case moved == nil:
			return syscall.ENOENT
		case replaced != nil && replaced.mode.IsDir():
			return syscall.EEXIST // as os.Rename has it, even for an empty one
		case moved == replaced:
		case strings.HasPrefix(to, from+"/"):
			return syscall.EINVAL
		case replaced != nil && moved.mode.IsDir():
			return syscall.ENOTDIR
		default:
			d.changeNames(nameEdit{target, moved}, nameEdit{source, nil})
		}
		return nil
	})
}

func (d backend) Link(from, to string) error {
	return d.step(Link, to, func(Step) error {
		n, err := d.find(from)
		if err != nil {
			return err
		} else if n.mode.IsDir() {
			return syscall.EPERM
		}
		return d.add(to, n)
	})
}

func (d backend) SetModTime(path string, modTime time.Time) error {
	return d.step(SetModTime, path, func(Step) error {
		n, err := d.find(path)
		if err == nil {
			n.modTime = modTime
		}
		return err
	})
}

func (d backend) SyncDir(path string) error {
	return d.step(SyncDir, path, func(step Step) error {
		dir, err := d.findDir(path)
		if err == nil && !d.ignores(step) {
			d.syncNames(dir)
		}
		return err
	})
}

func (d backend) Space(path string) (disk.Space, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, err := d.find(path)
	return disk.Space{Total: d.options.Capacity, Free: max(0, d.options.Capacity-d.used)}, pathError("statfs", path, err)
}
