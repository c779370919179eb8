package remote

import (
	"cmp"
	"slices"

	"github.com/seqfs/seqfs/internal/disk"
)

// repack moves what is left out of old objects that this push leaves mostly dead,
// so that they can go, and the bytes of deleted files with them.
func (p *planner) repack(parts []disk.Part, files []*file) error {
	before, after := map[*object]int64{}, map[*object]int64{}
	for _, f := range p.old.files {
		f.countUse(before)
	}
	for _, f := range files {
		f.countUse(after)
	}
	var sparse []*object
	p.allowance -= p.merged // they left their objects, but were not dropped
	for o, used := range before {
		if left := after[o]; left < used {
			if p.allowance += used - left; left > 0 && left < o.size/2 {
				sparse = append(sparse, o)
			}
		}
	}
	slices.SortFunc(sparse, func(a, b *object) int {
		return cmp.Or(cmp.Compare(after[a], after[b]), cmp.Compare(a.hash.short(), b.hash.short()))
	})
	if p.small {
		p.allowance = min(p.allowance, tidyAllowance-p.merged)
	}
	moving := map[*object]bool{}
	for _, o := range sparse {
		p.allowance -= after[o]
		moving[o] = p.allowance >= 0
	}
	for i, f := range files[:len(parts)] { // those held back are not at hand
		if slices.ContainsFunc(f.extents, func(x extent) bool { return moving[x.object] }) {
			if err := p.move(parts[i], f, moving); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *file) countUse(used map[*object]int64) {
	for _, x := range f.extents {
		used[x.object] += x.length
	}
}

func (p *planner) move(part disk.Part, f *file, moving map[*object]bool) error {
	contents, err := part.Open()
	if err != nil {
		return err
	}
	defer contents.Close()
	for i := range f.extents {
		if x := &f.extents[i]; moving[x.object] {
			p.packer.progress(-x.length)
			if err := p.store(f.name, contents, x, false); err != nil {
				return err
			}
		}
	}
	return nil
}
