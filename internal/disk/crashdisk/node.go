package crashdisk

import (
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
)

// SectorSize is the unit in which writes tear.
const SectorSize = 512

// node is a file or a directory, both as programs see it and as it is durable.
type node struct {
	inode                uint64
	mode                 fs.FileMode
	modTime, durableTime time.Time

	names, durableNames map[string]*node

	data, durable buffer
	dirty         []dataChange
	taken         int64 // the size, or the end of what is reserved if that is more
	links         int
	open          []*file
	mappings      []*mapping
}

// dataChange is an unsynced write or truncation.
type dataChange struct {
	offset  int64
	sectors []byte // whole, as they were just after the write; nil for a truncation
	size    int64  // of the file afterwards
}

// buffer is bytes that images share until one side changes them.
type buffer struct {
	bytes  []byte
	shared bool
}

func (b *buffer) size() int64 { return int64(len(b.bytes)) }

func (b *buffer) share() buffer {
	b.shared = true
	return *b
}

func (b *buffer) resize(size int64) {
	if size <= b.size() {
		b.bytes = b.bytes[:size]
		return
	}
	b.own()
	b.bytes = append(b.bytes, make([]byte, size-b.size())...)
}

func (b *buffer) own() {
	if b.shared {
		b.bytes, b.shared = slices.Clone(b.bytes), false
	}
}

func (b *buffer) write(p []byte, offset int64) {
	b.own()
	b.resize(max(b.size(), offset+int64(len(p))))
	copy(b.bytes[offset:], p)
}

func (d *Disk) info(n *node) disk.Info {
	return disk.Info{
		Size: n.data.size(), Mode: n.mode, ModTime: n.modTime, UID: uid, GID: gid,
		Identity: disk.Identity{Device: d.device, Inode: n.inode},
	}
}

var uid, gid = uint32(os.Getuid()), uint32(os.Getgid())

// take makes sure that the file has room up to end.
func (d *Disk) take(n *node, end int64) error {
	if end <= n.taken {
		return nil
	}
	if end-n.taken > d.options.Capacity-d.used {
		return syscall.ENOSPC
	}
	d.used, n.taken = d.used+end-n.taken, end
	return nil
}

// release frees the room of a file that has lost its last name and is not open.
func (d *Disk) release(n *node) {
	if n.links == 0 && len(n.open) == 0 {
		d.used, n.taken = d.used-n.taken, 0
	}
}

func (n *node) write(p []byte, offset int64) {
	if len(p) == 0 {
		return
	}
	n.data.write(p, offset)
	start := offset / SectorSize * SectorSize
	end := min((offset+int64(len(p))+SectorSize-1)/SectorSize*SectorSize, n.data.size())
	n.dirty = append(n.dirty, dataChange{start, slices.Clone(n.data.bytes[start:end]), n.data.size()})
	n.modTime = time.Now()
	for _, m := range n.mappings {
		copy(m.from(offset), p)
	}
}

func (d *Disk) truncate(n *node, size int64) error {
	if err := d.take(n, size); err != nil {
		return err
	}
	if size <= n.data.size() {
		d.used, n.taken = d.used-n.taken+size, size
		for _, m := range n.mappings {
			cut := m.from(size)
			clear(cut[:min(int64(len(cut)), n.data.size()-size)])
		}
	}
	n.data.resize(size)
	n.dirty = append(n.dirty, dataChange{size: size})
	n.modTime = time.Now()
	return nil
}

// settle applies a file's unsynced changes to its durable bytes. The size is that
// after the first sized changes, and each sector arrives if keep says so.
func settle(durable *buffer, dirty []dataChange, sized int, keep func() bool) {
	size := durable.size()
	for i, change := range dirty {
		if i < sized {
			size = change.size
			if change.sectors == nil {
				durable.resize(size)
			}
		}
		for at := 0; at < len(change.sectors); at += SectorSize {
			if keep() {
				durable.write(change.sectors[at:min(at+SectorSize, len(change.sectors))], change.offset+int64(at))
			}
		}
	}
	durable.resize(size)
}

func (n *node) sync(keep func() bool) {
	settle(&n.durable, n.dirty, len(n.dirty), keep)
	n.dirty, n.durableTime = nil, n.modTime
}

func always() bool { return true }

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0x5EC7)) }
