package remote

import (
	"slices"

	"github.com/seqfs/seqfs/internal/disk"
)

const (
	// A push is small if it adds at most this much to the log.
	smallPush = 64 << 10
	// indexAllowance is the most new index that a small push sends.
	indexAllowance = 384 << 10
	// behindLimit bounds the log that readers replay because an index was kept back.
	behindLimit = 4 << 20
)

// postpone keeps a small push small when it happens to follow a merge of the index. It
// then returns the log alone, and the other files as they were pushed: an older index
// holds for a log that has only grown. Any push that is not small catches up.
func (p *planner) postpone(parts []disk.Part) (send []disk.Part, held []*file) {
	behind := p.behind
	p.behind = 0
	at, old := slices.IndexFunc(parts, func(part disk.Part) bool { return part.Name == p.log }), p.old.files[p.log]
	if at < 0 || old == nil || old.lineage != parts[at].Lineage || p.force || p.reread {
		return parts, nil
	}
	grown := parts[at].Size - old.size
	p.small = grown > 0 && grown <= smallPush
	var index int64
	for _, part := range parts {
		if part.Lineage != "" && p.old.files[part.Name] == nil {
			index += part.Size
		}
	}
	if !p.small || index <= indexAllowance || behind+grown > behindLimit {
		return parts, nil
	}
	p.behind = behind + grown
	for _, f := range p.old.files {
		if f != old {
			held = append(held, &file{entry: f.entry, extents: slices.Clone(f.extents)})
			p.packer.progress(f.size)
		}
	}
	return parts[at : at+1], held
}
