package fsengine

import (
	"bytes"
	"context"
	"fmt"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
)

// copier writes the live files of one volume to an empty one, in the order of a tree walk.
type copier struct {
	ctx      context.Context
	from, to *volume
	// mender, if set, gets the files that cannot be copied as they are.
	mender   *mender
	progress func(done, total int64)
	total    int64
	commits  int
	buffer   []byte
	verified int64 // how far the new log has been read back
}

// add starts a record that states an inode as it is. All such records share the
// time of the source's last, which is where the copy's history starts.
func (c *copier) add(before, inode *fsrecord.Inode) *step {
	c.to.op.steps = append(c.to.op.steps[:0], step{})
	s := &c.to.op.steps[0]
	s.before, s.Inode, s.Time = *before, *inode, max(c.from.state.LastTime, c.to.state.LastTime)
	if c.mender != nil {
		s.Content = 0 // two damaged files may claim the same
	}
	return s
}

func (c *copier) commit() error {
	if c.commits++; c.commits%64 == 0 {
		if err := report(c.ctx, c.progress, c.to.state.Covered, c.total); err != nil {
			return err
		}
	}
	return c.to.commit(false)
}

func setLink(s *step, name *fsrecord.Name) {
	if name != nil {
		s.Flags, s.Link = s.Flags|fsrecord.HasLink, *name
	}
}

func (c *copier) has(id uint64) (bool, error) {
	row, err := c.to.index.Get(fsindex.Inodes, fsindex.Key{A: id})
	return row.X != 0, err
}

// copyDirectory copies a directory and all below it. Link counts are made from what is copied.
func (c *copier) copyDirectory(dir *record, name *fsrecord.Name) error {
	if err := c.copyInode(dir, name); err != nil {
		return err
	}
	links := uint32(2)
	var entries fsindex.Cursor
	for c.from.index.Seek(&entries, fsindex.Entries, fsindex.Key{A: dir.ID}, fsindex.Key{A: dir.ID, B: fsrecord.MaxID}); entries.Next(); {
		child := entry{fsrecord.Name{Dir: dir.ID, Serial: entries.B, Name: entries.Name}, typed(entries.X)}
		copied, err := c.copyEntry(&child)
		if err != nil {
			return err
		}
		links += uint32(ones(copied && child.isDir()))
	}
	if entries.Err() != nil || links == dir.Links {
		return entries.Err()
	}
	c.add(&dir.Inode, &dir.Inode).Links = links
	return c.commit()
}

func (c *copier) copyEntry(child *entry) (copied bool, err error) {
	var r record
	if c.mender != nil {
		if sound, err := c.mender.vet(child, &r); err != nil || !sound {
			return false, err
		}
	} else if err := c.from.newest(child.id(), &r); err != nil {
		return false, c.blame(child, err)
	}
	child.target = typed(withType(r.ID, r.Mode)) // should the two differ, the record's type counts
	if r.IsDir() || r.Links > 1 || c.mender != nil {
		if known, err := c.has(r.ID); err != nil || known && r.IsDir() {
			return false, err
		} else if known {
			return true, c.addName(r.ID, &child.Name)
		}
	}
	if r.IsDir() {
		dir := r // a copy, so that only directories cost a deep walk its stack
		dir.Links = max(dir.Links, 2)
		return true, c.copyDirectory(&dir, &child.Name)
	}
	r.Links = 1
	return true, c.blame(child, c.copyInode(&r, &child.Name))
}

func (c *copier) blame(child *entry, err error) error {
	if err == nil || !isDamage(err) {
		return err
	}
	path, _ := new(pathFinder).join(c.from, child.Dir, child.Name.Name)
	return fmt.Errorf("%s: %w", path, err)
}

func (c *copier) addName(id uint64, name *fsrecord.Name) error {
	inode, err := c.to.inode(id)
	if err != nil {
		return err
	}
	s := c.add(&inode, &inode)
	s.Links++
	setLink(s, name)
	return c.commit()
}

// copyInode copies attributes, contents and extended attributes. name may be nil.
func (c *copier) copyInode(r *record, name *fsrecord.Name) error {
	s := c.add(&fsrecord.Inode{}, &r.Inode)
	s.Flags = fsrecord.Create
	setLink(s, name)
	if c.buffer == nil {
		c.buffer = make([]byte, fsrecord.MaxValue)
	}
	for offset := int64(0); offset < r.Size; {
		start, end, err := c.nextData(r, offset)
		if err != nil {
			return err
		}
		for offset = start; offset < end; offset += s.Data.Length {
			if s.Has(fsrecord.HasData) {
				if err := c.commit(); err != nil {
					return err
				}
				s = c.add(&r.Inode, &r.Inode)
			}
			n, err := c.from.readAt(r, c.buffer[:min(end-offset, int64(c.to.chunkSize()))], offset)
			if err != nil {
				return err
			}
			c.to.addData(offset, c.buffer[:n])
		}
	}
	if err := c.commit(); err != nil || r.XattrNames == 0 {
		return err
	}
	return c.copyXattrs(r.Inode)
}

func (c *copier) nextData(r *record, offset int64) (start, end int64, err error) {
	if c.mender != nil && c.mender.patchy {
		return c.from.nextSound(r, offset)
	}
	return c.from.nextData(&r.Inode, offset)
}

func (c *copier) copyXattrs(inode fsrecord.Inode) error {
	return c.from.xattrs(&inode, func(r *record, err error) error {
		var name, value []byte
		if err == nil {
			name = bytes.Clone(r.XattrName) // reading the value may move the window
			value, err = c.from.xattrValue(r)
		}
		if c.mender != nil && isDamage(err) {
			return nil // reported when the file was vetted
		} else if err != nil {
			return err
		}
		s := c.add(&inode, &inode)
		s.Flags, s.XattrName, s.value = fsrecord.SetsXattr, name, value
		return c.commit()
	})
}

// copyUnnamed copies a file that has no name but is still in use, unless it is there already.
func (c *copier) copyUnnamed(id uint64) error {
	if known, err := c.has(id); err != nil || known {
		return err
	}
	var r record
	if err := c.from.newest(id, &r); err != nil {
		return err
	}
	return c.copyInode(&r, nil)
}

// verify reads back what has been flushed to the new log.
func (c *copier) verify() error {
	for scanner := c.to.log.Scan(c.verified, c.to.state.Covered); c.verified < c.to.state.Covered; c.verified = scanner.End {
		err := scanner.Next(true)
		if err == nil {
			_, err = scanner.Stored()
		}
		if err != nil {
			return fmt.Errorf("the new data file does not read back as written, so it was dropped; test the disk and the memory: %s", err.Error())
		}
	}
	return c.ctx.Err()
}
