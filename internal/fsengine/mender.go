package fsengine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"syscall"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/superblock"
	"github.com/seqfs/seqfs/tree"
)

const lostAndFound = "lost+found"

// mender copies what is sound to its old place, and what is left of the rest to lost+found.
type mender struct {
	copier
	survey   *survey
	suspects map[uint64]bool
	findings []maint.Finding
	// setAside has the new path of each inode that lost its place; "" if nothing is left of it.
	setAside map[uint64]string
	queue    []remains
	// patchy is set while a file with damaged contents is copied.
	patchy bool
}

type remains struct {
	record
	name string
}

func newMender(ctx context.Context, s *survey, job maint.Options) *mender {
	from, unknown := s.best()
	m := &mender{survey: s, suspects: unknown.suspects, setAside: map[uint64]string{}}
	m.copier = copier{
		ctx: ctx, from: from, mender: m, progress: job.Progress,
		total: min(from.liveBytes(), from.log.Size()), buffer: make([]byte, fsrecord.MaxValue), verified: superblock.Size,
	}
	return m
}

func (m *mender) note(path, state, detail, action string) {
	m.findings = append(m.findings, maint.Finding{Path: path, States: []string{state}, Detail: detail, Action: action, Damage: true})
}

// examine reads all of a file. It returns what is wrong with it, or "", and
// leaves in r the attributes of what can be saved.
func (m *mender) examine(id uint64, mode uint32, r *record) (wrong string, err error) {
	if err = m.from.newest(id, r); isDamage(err) || errors.Is(err, syscall.ESTALE) {
		wrong = "its newest record is lost"
		if err := m.guess(id, mode, r); err != nil {
			return "", err
		}
	} else if err != nil {
		return "", err
	} else if m.suspects[id] {
		wrong = "one of its records is lost, so it may be incomplete or out of date"
	}
	stated := r.Inode
	if err := m.measure(r); err != nil {
		return "", err
	}
	if r.Allocated < stated.Allocated {
		wrong = fmt.Sprintf("%d of its %d bytes are lost", stated.Allocated-r.Allocated, stated.Allocated)
	} else if wrong == "" && r.Inode != stated {
		wrong = "its extended attributes or its layout are damaged"
	}
	return wrong, nil
}

// guess makes up for a lost record with an older one, or with defaults.
func (m *mender) guess(id uint64, mode uint32, r *record) error {
	older, err := m.survey.scratch.inode(id)
	if isDamage(err) || errors.Is(err, syscall.ESTALE) {
		when := fsrecord.TimeAt(m.from.state.LastTime)
		older = fsrecord.Inode{ID: id, Mode: mode | 0o600, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Atime: when, Mtime: when, Ctime: when}
		if root, err := m.survey.scratch.inode(rootID); err == nil {
			older.UID, older.GID = root.UID, root.GID
		}
		if older.IsDir() {
			older.Mode |= 0o100
		}
	} else if err != nil {
		return err
	}
	*r = record{Record: fsrecord.Record{Inode: older}}
	return nil
}

// measure sets the counts in r to what can be read.
func (m *mender) measure(r *record) error {
	var present int64
	sound := true
	var err error
	if scanErr := m.from.extents(r.ContentID(), fsrecord.Range{Length: r.Size}, func(row fsindex.Row) bool {
		length := min(int64(row.B), r.Size) - int64(row.Y)
		if _, err = m.from.readAt(r, m.buffer[:min(length, fsrecord.MaxValue)], int64(row.Y)); isDamage(err) {
			sound, err = false, nil
		}
		present += length
		return sound && err == nil
	}); scanErr != nil || err != nil {
		return errors.Join(scanErr, err)
	}
	if !sound {
		present = 0
		for offset := int64(0); offset < r.Size; {
			start, end, err := m.from.nextSound(r, offset)
			if err != nil {
				return err
			}
			present, offset = present+end-start, end
		}
	}
	var names, values int64
	err = m.from.xattrs(&r.Inode, func(xattr *record, err error) error {
		if err == nil {
			_, err = m.from.xattrValue(xattr)
		}
		if err == nil {
			names, values = names+int64(len(xattr.XattrName))+1, values+xattr.Stored
		} else if !isDamage(err) {
			return err
		}
		return nil
	})
	r.Allocated, r.XattrNames, r.XattrValues = present, names, values
	return err
}

// vet decides whether a name keeps its place, and if so leaves its file in r.
func (m *mender) vet(child *entry, r *record) (stays bool, err error) {
	wrong, err := m.examine(child.id(), child.target.mode(), r)
	if err != nil {
		return false, err
	}
	current, err := m.from.find(child.Dir, string(child.Name.Name))
	if err != nil {
		return false, err
	}
	// With a deletion lost, a name can be there twice. The newer one keeps it.
	shadowed := current.Serial != child.Serial
	if shadowed {
		wrong = "a newer file has its name"
	} else if wrong == "" {
		return true, nil
	}
	old, err := new(pathFinder).join(m.from, child.Dir, child.Name.Name)
	if r.IsDir() && !shadowed {
		m.note(old, "damaged", wrong, "kept its entries; check its mode, owner and times")
		return true, err
	}
	m.putAside(old, wrong, r)
	return false, err
}

func (m *mender) putAside(old, wrong string, r *record) {
	place, known := m.setAside[r.ID]
	if !known && (r.IsDir() || r.Allocated > 0) && (r.Type() != syscall.S_IFLNK || r.Allocated == r.Size) {
		name := fmt.Sprintf("%d-%s", r.ID, path.Base(old))
		name = name[:min(len(name), tree.MaxName)]
		place = lostAndFound + "/" + name
		m.queue = append(m.queue, remains{record{Record: fsrecord.Record{Inode: r.Inode}}, name})
	}
	if m.setAside[r.ID] = place; place == "" {
		m.note(old, "lost", wrong, "removed it, since nothing of it is left")
	} else {
		m.note(old, "damaged", wrong, "moved what is left to "+place)
	}
}

// assess finds what rescue would, without writing.
func (m *mender) assess() error {
	visited := map[uint64]bool{rootID: true}
	var walk func(dir uint64) error
	walk = func(dir uint64) (err error) {
		scanErr := m.from.scanOf(fsindex.Entries, dir, 0, func(c *fsindex.Cursor) bool {
			child := entry{fsrecord.Name{Dir: dir, Serial: c.B, Name: c.Name}, typed(c.X)}
			if _, err = m.vet(&child, new(record)); err == nil && child.isDir() && !visited[child.id()] {
				visited[child.id()] = true
				err = walk(child.id())
			}
			return err == nil
		})
		return errors.Join(err, scanErr, m.ctx.Err())
	}
	if _, err := m.examineRoot(); err != nil {
		return err
	} else if err := walk(rootID); err != nil {
		return err
	}
	return m.findStrays(func(id uint64) (bool, error) {
		name, err := m.from.home(id)
		return visited[id] || visited[name.Dir], err
	}, func() error {
		for ; len(m.queue) > 0; m.queue = m.queue[1:] {
			if id := m.queue[0].ID; m.queue[0].IsDir() && !visited[id] {
				visited[id] = true
				if err := walk(id); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func (m *mender) examineRoot() (*record, error) {
	root := new(record)
	wrong, err := m.examine(rootID, syscall.S_IFDIR, root)
	if !root.IsDir() {
		root.Mode, root.Size, root.Allocated, wrong = syscall.S_IFDIR|0o700, 0, 0, "its newest record is not a directory's"
	}
	if root.Links = max(root.Links, 2); wrong != "" {
		m.note(".", "damaged", wrong, "kept its entries; check its mode, owner and times")
	}
	return root, err
}

// rescue writes the mended store.
func (m *mender) rescue() error {
	root, err := m.examineRoot()
	if err != nil {
		return err
	}
	if err := m.copyDirectory(root, nil); err != nil {
		return err
	}
	return m.findStrays(m.has, m.placeQueued)
}

// findStrays sets aside the files that no path leads to, each with the topmost directory left above it.
func (m *mender) findStrays(placed func(uint64) (bool, error), place func() error) error {
	if err := place(); err != nil {
		return err
	}
	var inodes fsindex.Cursor
	for m.from.index.Seek(&inodes, fsindex.Inodes, fsindex.Key{}, fsindex.MaxKey); inodes.Next(); {
		id, mode := inodes.A, typed(inodes.Y).mode()
		if _, aside := m.setAside[id]; aside || typed(inodes.Y).number() == 0 && !m.suspects[id] {
			continue
		} else if known, err := placed(id); err != nil {
			return err
		} else if known {
			continue
		}
		for climbed := map[uint64]bool{id: true}; ; {
			above, err := m.from.home(id)
			if err != nil {
				return err
			} else if above.Dir == 0 || climbed[above.Dir] {
				break
			} else if known, err := placed(above.Dir); err != nil {
				return err
			} else if known {
				break
			}
			id, mode, climbed[above.Dir] = above.Dir, syscall.S_IFDIR, true
		}
		var r record
		if _, err := m.examine(id, mode, &r); err != nil {
			return err
		}
		old, err := new(pathFinder).path(m.from, id)
		m.putAside(old, "no path from the root leads to it", &r)
		if err = errors.Join(err, place()); err != nil {
			return err
		}
	}
	return inodes.Err()
}

func (m *mender) placeQueued() error {
	for ; len(m.queue) > 0; m.queue = m.queue[1:] {
		file := m.queue[0]
		if known, err := m.has(file.ID); err != nil {
			return err
		} else if known {
			continue
		}
		dir, err := m.lostAndFound()
		if err != nil {
			return err
		}
		name, err := m.freeName(dir, file.name)
		if err != nil {
			return err
		}
		if file.IsDir() {
			file.Links = max(file.Links, 2)
			err = errors.Join(m.copyDirectory(&file.record, name), m.countSubdirectory(dir))
		} else {
			file.Links, m.patchy = 1, true
			err = m.copyInode(&file.record, name)
			m.patchy = false
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// freeName adds to a name until it is not taken.
func (m *mender) freeName(dir uint64, wanted string) (*fsrecord.Name, error) {
	for name, try := wanted, 1; ; name, try = fmt.Sprintf("%s.%d", wanted[:min(len(wanted), 230)], try), try+1 {
		if found, err := m.to.find(dir, name); err != nil || found.target == 0 {
			found.Serial = uint64(m.to.state.NextID)
			return &found.Name, err
		}
	}
}

func (m *mender) lostAndFound() (uint64, error) {
	for name := lostAndFound; ; name += "_" {
		found, err := m.to.find(rootID, name)
		if err != nil || found.isDir() {
			return found.id(), err
		} else if found.target != 0 {
			continue
		}
		root, err := m.to.inode(rootID)
		if err != nil {
			return 0, err
		}
		when := fsrecord.TimeAt(m.to.horizon)
		found.Serial = uint64(m.to.state.NextID)
		dir := record{Record: fsrecord.Record{Inode: fsrecord.Inode{
			ID: found.Serial, Mode: syscall.S_IFDIR | 0o700, Links: 2, UID: root.UID, GID: root.GID, Atime: when, Mtime: when, Ctime: when,
		}}}
		return dir.ID, errors.Join(m.copyInode(&dir, &found.Name), m.countSubdirectory(rootID))
	}
}

func (m *mender) countSubdirectory(dir uint64) error {
	inode, err := m.to.inode(dir)
	if err != nil {
		return err
	}
	m.add(&inode, &inode).Links++
	return m.commit()
}
