package fsengine

import (
	"cmp"
	"context"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/maint"
)

// recount reads every file as a user would, and adds them up. It finds what bad
// memory leaves when it strikes before a checksum is taken: records that are
// sound and yet wrong, for which a read or a compaction asks for a repair.
func (s *survey) recount(ctx context.Context, job maint.Options) error {
	m := newMender(ctx, s, job)
	v := m.from
	add := func(detail string) {
		s.misshapen = append(s.misshapen, maint.Finding{Path: DataName, States: []string{"damaged"}, Detail: detail, Damage: true})
	}
	var sum fsindex.State
	var inodes fsindex.Cursor
	var r record
	for v.index.Seek(&inodes, fsindex.Inodes, fsindex.Key{}, fsindex.MaxKey); inodes.Next() && ctx.Err() == nil; {
		if typed(inodes.Y).number() == 0 {
			continue
		}
		if wrong, err := m.examine(inodes.A, typed(inodes.Y).mode(), &r); err != nil {
			return err
		} else if wrong != "" {
			add("a file's records have the right checksums, but do not fit together")
			return nil
		}
		sum.Files, sum.Directories = sum.Files+int64(ones(!r.IsDir())), sum.Directories+int64(ones(r.IsDir()))
		sum.Size, sum.Held = sum.Size+r.Size, sum.Held+r.Weight().Held
	}
	if err := cmp.Or(inodes.Err(), ctx.Err()); err != nil {
		return err
	}
	if t := &v.state; sum.Files != t.Files || sum.Directories != t.Directories || sum.Size != t.Size || sum.Held != t.Held {
		add("its totals are not those of its files")
	}
	return nil
}
