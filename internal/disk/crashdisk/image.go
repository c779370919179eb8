package crashdisk

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// The two seeds of [Disk.Crash] that are not random.
const (
	LoseAll uint64 = iota // nothing unsynced reached the disk
	KeepAll               // all of it did
)

// Crash returns a new disk that holds what a loss of power might leave of this
// one, which carries on unharmed. The same state and seed give the same image.
//
// Each sector of a file is any of the versions it had since the last Sync, and the
// size is any that the file passed through, whichever sectors arrived. Any of the
// unsynced changes to directories are missing, though those to one name keep their
// order, and a rename is atomic. A file's time is old or new.
func (d *Disk) Crash(seed uint64) *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	luck := fate{seed, seeded(seed)}
	nameArrives := luck.odds()
	arrived, _ := d.split(func(nameChange) bool { return nameArrives() })
	edits := map[*node][]nameEdit{}
	for _, edit := range slices.Concat(arrived...) {
		edits[edit.dir] = append(edits[edit.dir], edit)
	}
	image, _ := d.copyWith(func(old, fresh *node, copyOf func(*node) *node) {
		if !luck.odds()() {
			fresh.modTime = old.durableTime
		}
		fresh.durableTime = fresh.modTime
		fresh.durable = luck.contents(old)
		fresh.data = fresh.durable.share()
		if old.mode.IsDir() {
			names := maps.Clone(old.durableNames)
			for _, edit := range edits[old] {
				setName(names, edit.name, edit.target)
			}
			fresh.names = copyNames(names, copyOf)
			fresh.durableNames = maps.Clone(fresh.names)
		}
	})
	return image
}

// Kill returns a new disk that is this one after the death of every process: no
// file is open or locked, and what was unsynced is there, still unsynced.
func (d *Disk) Kill() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	image, copyOf := d.copyWith(func(old, fresh *node, copyOf func(*node) *node) {
		fresh.data, fresh.durable, fresh.dirty = old.data.share(), old.durable.share(), slices.Clone(old.dirty)
		fresh.taken = old.taken
		if old.mode.IsDir() {
			fresh.names, fresh.durableNames = copyNames(old.names, copyOf), copyNames(old.durableNames, copyOf)
		}
	})
	for _, change := range d.dirtyNames {
		change = slices.Clone(change)
		for i, edit := range change {
			change[i].dir, change[i].target = copyOf(edit.dir), copyOf(edit.target)
		}
		image.dirtyNames = append(image.dirtyNames, change)
	}
	return image
}

// copyWith makes a disk whose nodes fill makes from this one's, each once.
func (d *Disk) copyWith(fill func(old, fresh *node, copyOf func(*node) *node)) (*Disk, func(*node) *node) {
	copies := map[*node]*node{nil: nil}
	var copyOf func(*node) *node
	copyOf = func(old *node) *node {
		if _, done := copies[old]; !done {
			copies[old] = &node{inode: old.inode, mode: old.mode, modTime: old.modTime, durableTime: old.durableTime}
			fill(old, copies[old], copyOf)
		}
		return copies[old]
	}
	image := New(d.options)
	image.top, image.inodes = copyOf(d.top), d.inodes
	image.account(image.top)
	return image, copyOf
}

// copyNames goes in the order of the names, so that a seed always means the same.
func copyNames(names map[string]*node, copyOf func(*node) *node) map[string]*node {
	copies := make(map[string]*node, len(names))
	for _, name := range slices.Sorted(maps.Keys(names)) {
		copies[name] = copyOf(names[name])
	}
	return copies
}

// account counts the links and the room of everything under a directory.
func (d *Disk) account(dir *node) {
	for _, n := range dir.names {
		if n.links++; n.links == 1 {
			n.taken = max(n.taken, n.data.size())
			d.used += n.taken
			d.account(n)
		}
	}
}

// fate decides what reaches the disk in one crash.
type fate struct {
	seed   uint64
	random *rand.Rand
}

// odds returns a coin for one file, or for the directories. Its bias varies, since
// losing one sector in many, or a whole file's but no other's, finds faults that
// losing half of everything hides.
func (f fate) odds() func() bool {
	biases := [...]float64{LoseAll: 0, KeepAll: 1, 0.15, 0.5, 0.5, 0.85, 0.97}
	pick := f.seed
	if pick > KeepAll {
		pick = f.random.Uint64N(uint64(len(biases)))
	}
	return func() bool { return f.random.Float64() < biases[pick] }
}

func (f fate) contents(n *node) buffer {
	contents := n.durable.share()
	if len(n.dirty) == 0 || f.seed == LoseAll {
		return contents
	}
	sized := len(n.dirty)
	if f.seed == KeepAll || f.random.IntN(2) == 0 {
		settle(&contents, n.dirty, sized, f.odds())
		return contents
	}
	sized = f.random.IntN(sized + 1)
	settle(&contents, n.dirty, sized, f.odds())
	// A write that made the file grow may have done so by only some of its sectors.
	if sized > 0 && f.random.IntN(2) == 0 {
		before, last := n.durable.size(), n.dirty[sized-1]
		if sized > 1 {
			before = n.dirty[sized-2].size
		}
		if last.sectors != nil && last.size > before {
			contents.resize(max(before, (before+f.random.Int64N(last.size-before))/SectorSize*SectorSize))
		}
	}
	return contents
}
