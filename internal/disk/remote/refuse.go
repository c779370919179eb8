package remote

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/shellword"
)

// stale refuses a store that lacks pushed bytes. Damage looks just like that, and
// then the destination is the only sound copy.
func (p *Pusher) stale(local Local, err error) error {
	return fmt.Errorf("%s: its %w, so %w; this copy is damaged, old or has gone its own way, so first run: filesys check --accurate %s; "+
		"fetch what was pushed with: filesys pull %s NEW; only if this copy is sound and the one to keep, use filesys push --force",
		p.to.Location(), err, ErrRefused, shellword.Quote(local.Path), shellword.Quote(p.to.Location()))
}

// spareBackup refuses to let the outcome of a repair replace a push that may hold what the repair lost.
func (p *Pusher) spareBackup(local Local) error {
	// A dataset pushes what it keeps, so what has arrived was let through before.
	i := slices.IndexFunc(local.Kept, func(kept string) bool {
		name, err := filepath.Rel(local.Path, kept)
		return err != nil || p.files.files[name] == nil
	})
	if i < 0 || p.options.Force || !replaces(local, p.files) {
		return nil
	}
	return fmt.Errorf("%s was repaired, and this push would replace %s, which may hold what the repair lost, so %w; "+
		"get those files from it with: filesys pull %s NEW; then remove the damaged original %s and push again, or use filesys push --force",
		local.Path, p.to.Location(), ErrRefused, shellword.Quote(p.to.Location()), shellword.Quote(local.Kept[i]))
}

// remade refuses a store that is one file, to which a repair has given a new id.
func (p *Pusher) remade(local Local) error {
	return fmt.Errorf("%s was repaired (the original is %s), which made it a different store from that at %s, so %w; "+
		"get what the repair lost with: filesys pull %s NEW; push to another destination from now on",
		local.Path, local.Kept[0], p.to.Location(), ErrRefused, shellword.Quote(p.to.Location()))
}

// replaces reports whether a push may do more than add to what was pushed.
func replaces(local Local, pushed *inventory) bool {
	parts := map[string]disk.Part{}
	for _, part := range local.Parts {
		parts[part.Name] = part
	}
	for name, old := range pushed.files {
		if old.mode.IsDir() || local.Log != "" && name != local.Log {
			continue
		}
		part, exists := parts[name]
		if !exists || part.Lineage != old.lineage || old.lineage == "" && (part.Size != old.size || !part.ModTime.Equal(old.modTime)) {
			return true
		}
	}
	return false
}

func (p *puller) changedHere(how string) error {
	return fmt.Errorf("%s %s, so %w; it is damaged or has changes of its own, so first run: filesys check --accurate %s; "+
		"pull into a new directory to keep both, or discard its damage and its changes with filesys pull --force; push it only if it is sound and the newer",
		p.target.Path, how, ErrRefused, shellword.Quote(p.target.Path))
}
