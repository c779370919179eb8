package bundle

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/seqfs/seqfs/internal/bundlefile"
	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
)

// retiredLife is how long a bundle that has left its folder stays readable after
// its last use, for files that are still open.
const retiredLife = 10 * time.Minute

// member is a file of the folder, as it was when last looked at.
type member struct {
	layerState           // without a layer if it is not served
	seen       disk.Info // zero to have it looked at again
	indexName  string
	refusal    error
	warned     bool
}

// Refresh takes in the bundles and tombstones that have come or gone. A Reader
// that is being watched does so by itself.
func (r *Reader) Refresh() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return fs.ErrClosed
	}
	paths, first := []string{r.path}, r.view.Load() == nil
	if r.isFolder {
		var err error
		if paths, err = bundlefile.Paths(r.path); err != nil {
			return err
		}
	}
	changed := first
	present := make(map[string]*member, len(paths))
	for _, path := range paths {
		old := r.members[path]
		m := r.examine(path, old)
		if !r.isFolder && m.refusal != nil {
			return m.refusal
		}
		// A file that is still growing is being copied in, which is no fault.
		if first || m == old {
			r.warn(m)
		}
		changed = changed || m != old && (m.layer != nil || old != nil && old.deleted != nil)
		present[path] = m
	}
	for path, old := range r.members {
		changed = changed || present[path] == nil && old.deleted != nil
	}
	if r.members = present; changed {
		r.publish()
	}
	r.expire(time.Now())
	return nil
}

func (r *Reader) warn(m *member) {
	if m.refusal != nil && !m.warned && r.options.Warn != nil {
		m.warned = true
		r.options.Warn(fmt.Errorf("passing over a bundle: %w", m.refusal))
	}
}

// examine returns old if the file has not changed.
func (r *Reader) examine(path string, old *member) *member {
	info, err := disk.Stat(path)
	if old != nil && err == nil && sameState(old.seen, info) {
		return old
	}
	file, tombstones, err := bundlefile.Open(path, &r.cache)
	if err != nil {
		if !errors.Is(err, fault.ErrDamaged) && !errors.Is(err, fault.ErrForeign) && !errors.Is(err, fault.ErrNewer) {
			// The fault may pass, and says nothing against a bundle that is open.
			if old != nil && (old.seen == disk.Info{} || old.layer != nil && old.seen.Identity == info.Identity) {
				return old
			}
			info = disk.Info{}
		}
		return &member{seen: info, refusal: err}
	}
	m := &member{seen: file.Disk, indexName: file.IndexName}
	if r.options.IndexName != "" && file.IndexName != r.options.IndexName {
		file.Close()
		return m
	}
	m.deleted, m.size = tombstones.Deleted, file.Disk.Size
	if old != nil && old.layer != nil && old.Header == file.Header && old.Disk.Identity == file.Disk.Identity {
		file.Close() // only tombstones came, so the files keep their IDs
		m.layer = old.layer
		return m
	}
	m.layer = &layer{File: file, base: r.nextBase}
	r.nextBase += uint64(file.Entries)
	layers := append(*r.readable.Load(), m.layer) // readers never look past their own length
	r.readable.Store(&layers)
	return m
}

func sameState(a, b disk.Info) bool {
	return a.Identity == b.Identity && a.Size == b.Size && a.ModTime.Equal(b.ModTime) && a.Mode == b.Mode
}

// publish makes the view of the members, and retires the layers that are not in it.
func (r *Reader) publish() {
	var layers []layerState
	deleted, serving := bundlefile.Deletions{}, map[*layer]bool{}
	for _, m := range r.members {
		if m.layer != nil {
			layers, serving[m.layer] = append(layers, m.layerState), true
		} else {
			deleted.AddAll(m.deleted)
		}
	}
	r.view.Store(newView(layers, deleted))
	for _, l := range *r.readable.Load() {
		if !serving[l] && l.expires.IsZero() {
			l.expires = time.Now().Add(retiredLife)
		}
	}
}

func (r *Reader) expire(now time.Time) {
	layers := slices.DeleteFunc(slices.Clone(*r.readable.Load()), func(l *layer) bool {
		switch {
		case l.expires.IsZero():
		case l.used.Swap(false):
			l.expires = now.Add(retiredLife)
		case now.After(l.expires):
			l.Close()
			return true
		}
		return false
	})
	r.readable.Store(&layers)
}

// refuse takes a bundle whose file table has proved damaged out of the view, so
// that it does not block the directories it shares with others. Its tombstones
// stay in force. It reports whether there is a newer view than v to try.
func (r *Reader) refuse(v *view, cause error) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.view.Load() != v {
		return true
	}
	damage, ok := errors.AsType[*fault.Damage](cause)
	if !ok || len(v.layers) < 2 {
		return false
	}
	m := r.members[damage.Path]
	if m == nil || m.layer == nil {
		return false
	}
	m.layer, m.refusal = nil, cause
	r.warn(m)
	r.publish()
	return true
}

func (r *Reader) otherIndexes() []string {
	names := map[string]bool{}
	for _, m := range r.members {
		if m.refusal == nil && m.layer == nil {
			names[m.indexName] = true
		}
	}
	return slices.Sorted(maps.Keys(names))
}
