package remote

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/disk"
)

const (
	// A file that may change anywhere is compared in pieces, which are coarser far
	// into it so that the catalog of a huge one stays small.
	finePiece   = 64 << 10
	coarsePiece = 256 << 10
	coarseFrom  = 256 << 20
	// tidyAllowance is what even the smallest push may send again to keep extents
	// few and objects full. A larger push may add as much as it brings or drops.
	tidyAllowance = 384 << 10
	// settleTime covers the coarsest clocks of file systems: a file changed this
	// shortly before a snapshot could change again and keep its time.
	settleTime = 2 * time.Second
)

// planner works out a new catalog from a snapshot and the old one, and hands the
// packer the bytes that the destination lacks.
type planner struct {
	old     *inventory
	oldTime time.Time
	// lost holds the old objects that turned out damaged.
	lost   map[*object]bool
	force  bool
	reread bool
	// byTime takes a changed file that is older than the pushed one for a stale copy.
	byTime bool
	packer *packer
	// log names the part from which the others are derived, and behind is [head.Behind].
	log    string
	behind int64
	small  bool

	known     map[digest]extent
	allowance int64
	// merged counts old bytes sent again as part of a longer extent.
	merged  int64
	compare comparer
}

// errDiverged marks a file whose lineage promised that it had only grown.
var errDiverged = errors.New("holds data that this copy of the store lacks")

// plan returns the files of the new catalog, the directories above them included.
func (p *planner) plan(parts []disk.Part) ([]*file, error) {
	p.allowance, p.known = tidyAllowance, map[digest]extent{}
	for _, f := range p.old.files {
		for _, x := range f.extents {
			// Of several copies every push picks the same, or the catalog would seem to change.
			if other, ok := p.known[x.hash]; !p.lost[x.object] && (!ok || x.comparePlace(other) < 0) {
				p.known[x.hash] = x
			}
		}
	}
	parts, held := p.postpone(parts)
	files, byName := make([]*file, 0, len(parts)), map[string]*file{}
	for _, part := range parts {
		if !validName(part.Name) || byName[part.Name] != nil || part.Size < 0 || (!part.Mode.IsRegular() && !part.Mode.IsDir()) {
			return nil, fmt.Errorf("%q cannot be pushed: only files and directories inside the store can, each once", part.Name)
		}
		f, err := p.planPart(part)
		if err != nil {
			return nil, err
		}
		files, byName[f.name] = append(files, f), f
	}
	files = append(files, held...)
	if err := p.repack(parts, files); err != nil {
		return nil, err
	}
	for _, part := range parts {
		for dir := path.Dir(part.Name); dir != "." && byName[dir] == nil; dir = path.Dir(dir) {
			byName[dir] = directory(dir, 0o700)
			files = append(files, byName[dir])
		}
	}
	return files, p.packer.flush()
}

// comparePlace orders extents by where they are stored.
func (x extent) comparePlace(other extent) int {
	return cmp.Or(cmp.Compare(x.object.generation, other.object.generation),
		cmp.Compare(x.object.hash.short(), other.object.hash.short()), cmp.Compare(x.at, other.at))
}

// directory has no time, which would change with every file made and removed in it.
func directory(name string, mode fs.FileMode) *file {
	return &file{entry: entry{name: name, mode: fs.ModeDir | mode.Perm(), identity: xxhash.Sum64String(name)}}
}

func (p *planner) planPart(part disk.Part) (*file, error) {
	if part.Mode.IsDir() {
		return directory(part.Name, part.Mode), nil
	}
	f := &file{entry: entry{name: part.Name, mode: part.Mode.Perm(), modTime: part.ModTime, size: part.Size, lineage: part.Lineage}}
	if f.lineage != "" {
		f.volatile = part.Volatile
	}
	old := p.old.files[part.Name]
	related := old != nil && !old.mode.IsDir() && old.lineage == f.lineage && old.volatile == f.volatile
	untouched := related && !p.reread && old.size == f.size && old.modTime.Equal(f.modTime) &&
		f.modTime.Unix() > 0 && f.modTime.Before(p.oldTime.Add(-settleTime))
	if untouched && f.volatile == 0 {
		f.identity, f.extents = old.identity, slices.Clone(old.extents)
		p.packer.progress(f.size)
		return f, nil
	}
	contents, err := part.Open()
	if err != nil {
		return nil, err
	}
	defer contents.Close()
	var kept []extent
	grown := related && f.lineage != ""
	if grown {
		if kept, err = p.keep(old, f, contents, untouched); errors.Is(err, errDiverged) && p.force {
			grown = false
		} else if err != nil {
			return nil, err
		}
	}
	if !grown && old != nil {
		kept = p.salvage(old, f, contents)
	}
	if err := p.fill(f, kept, contents); err != nil {
		return nil, err
	}
	if f.identity = f.fingerprint(); grown {
		f.identity = old.identity
	} else if p.byTime && old != nil && f.identity != old.identity && f.modTime.Before(old.modTime) {
		return nil, fmt.Errorf("%s %w", f.name, errDiverged)
	}
	return f, nil
}

func (f *file) fingerprint() uint64 {
	text := appendString(appendString(nil, f.name), f.lineage)
	for _, x := range f.extents {
		text = append(text, x.hash[:]...)
	}
	return digestOf(text).short()
}

// keep returns the old extents that a file which only grew goes on using. It compares
// the last one, where two copies of a store that have gone their own ways differ.
func (p *planner) keep(old, f *file, contents io.ReaderAt, untouched bool) ([]extent, error) {
	diverged := fmt.Errorf("%s %w", f.name, errDiverged)
	if f.size < old.size {
		return nil, diverged
	}
	kept := slices.DeleteFunc(slices.Clone(old.extents), func(x extent) bool { return x.start < f.volatile })
	for i, x := range kept {
		if untouched || i < len(kept)-1 && !p.reread {
			continue
		}
		if same, err := p.compare.read(f.name, contents, x); err != nil {
			return nil, err
		} else if !same {
			return nil, diverged
		}
	}
	// Small extents at the end join the new bytes, as the digits of a counter carry.
	tail := f.size - old.size
	for p.allowance += tail; tail > 0 && len(kept) > 0; kept = kept[:len(kept)-1] {
		last := kept[len(kept)-1]
		if last.length > max(tail, blockSize/2) || last.length > p.allowance || last.end()%objectSize == 0 {
			break
		}
		tail, p.allowance, p.merged = tail+last.length, p.allowance-last.length, p.merged+last.length
	}
	return slices.DeleteFunc(kept, func(x extent) bool { return p.lost[x.object] }), nil
}

// salvage returns the old extents that a file which may have changed anywhere still has.
func (p *planner) salvage(old, f *file, contents io.ReaderAt) (kept []extent) {
	var differing int64
	for _, x := range old.extents {
		growingTail := x.end() == old.size && f.size > old.size && x.length < finePiece
		if x.end() > f.size || x.start < f.volatile || growingTail || p.lost[x.object] {
			continue
		}
		if p.compare.holds(contents, x) {
			kept, differing = append(kept, x), 0
		} else if differing += x.length; differing > 2*objectSize && f.lineage != "" || p.packer.ctx.Err() != nil {
			break // it was rewritten, and need not be read twice
		}
	}
	return kept
}

// fill gives the file its kept extents, and new ones in the gaps between them.
func (p *planner) fill(f *file, kept []extent, contents io.ReaderAt) error {
	for start := int64(0); start < f.size; start = f.covered() {
		limit := f.size
		if len(kept) > 0 {
			limit = kept[0].start
		}
		if start == limit {
			f.extents = append(f.extents, kept[0])
			p.packer.progress(kept[0].length)
			kept = kept[1:]
			continue
		}
		x := extent{start: start, length: min(limit, f.boundaryAfter(start)) - start}
		if err := p.store(f.name, contents, &x, true); err != nil {
			return err
		}
		f.extents = append(f.extents, x)
	}
	return nil
}

func (e entry) boundaryAfter(offset int64) int64 {
	step := int64(objectSize)
	if e.lineage == "" || offset < e.volatile {
		if step = finePiece; offset >= coarseFrom {
			step = coarsePiece
		}
	}
	if boundary := offset - offset%step + step; offset >= e.volatile || boundary < e.volatile {
		return boundary
	}
	return e.volatile
}

// store reads an extent and gives it a place: with reuse, that of the same bytes if there is one.
func (p *planner) store(name string, contents io.ReaderAt, x *extent, reuse bool) (err error) {
	large := x.length >= objectSize/2
	var buffer []byte
	if large {
		buffer, err = p.packer.borrow(x.length)
	} else {
		buffer, err = p.compare.room(x.length), p.packer.ctx.Err()
	}
	if err == nil {
		err = readPart(name, contents, buffer, x.start)
	}
	if err != nil {
		return err
	}
	expected := x.hash
	if x.hash = digestOf(buffer); !reuse && x.hash != expected {
		return fmt.Errorf("%s differs from what was pushed before, though it should not have changed; run filesys check --accurate on the store", name)
	}
	if same, ok := p.known[x.hash]; ok && (reuse || same.object.generation == p.packer.generation) {
		if x.object, x.at = same.object, same.at; large {
			p.packer.buffers <- buffer
		}
		p.packer.progress(x.length)
		return nil
	}
	if large {
		err = p.packer.addLarge(x, buffer)
	} else {
		err = p.packer.addSmall(x, buffer)
	}
	p.known[x.hash] = *x
	return err
}
