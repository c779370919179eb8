package sorted

import (
	"errors"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/sortedfile"
	"github.com/seqfs/seqfs/tree"
)

// maxDraftBytes is how much other files' drafts may hold before they are stored early.
const maxDraftBytes = 64 << 20

// draft is a file being written. A value is stored whole, so writes gather here
// until the file is closed or synced.
type draft struct {
	attrs sortedfile.Attrs
	value []byte
}

// draftOf gives a file a draft, with up to keep bytes of its value.
func (t *writableTree) draftOf(id tree.ID, keep int64) (file *node, err error) {
	err = t.with(id, t.nodes.get(id), func(n *node, r *sortedfile.Record) error {
		if file = n; n.draft != nil {
			return nil
		}
		value := make([]byte, min(keep, r.Size))
		if _, err := r.ReadAt(value, 0); err != nil {
			return err
		}
		n.draft, t.draftBytes = &draft{t.attrsOf(r), value}, t.draftBytes+int64(len(value))
		return nil
	})
	return file, err
}

// edit is draftOf for a file that is about to change.
func (t *writableTree) edit(id tree.ID, keep int64) (*node, error) {
	if err := errors.Join(checkSizes(nil, keep), t.segment.beginWrite()); err != nil {
		return nil, err
	}
	if t.draftBytes > maxDraftBytes {
		if err := t.storeAll(t.nodes.get(id)); err != nil {
			return nil, err
		}
	}
	n, err := t.draftOf(id, keep)
	if err == nil && !n.removed {
		t.drafts[n] = true
	}
	return n, err
}

func (t *writableTree) resize(d *draft, size int64) {
	old := len(d.value)
	d.value = slices.Grow(d.value, max(0, int(size)-old))[:size]
	clear(d.value[min(old, len(d.value)):])
	t.draftBytes += max(0, size-int64(old))
}

// store commits a node's draft, if it has one to commit.
func (t *writableTree) store(n *node) error {
	if !t.drafts[n] {
		return nil
	}
	err := t.segment.commit(sortedfile.NewRecord([]byte(n.key), n.draft.attrs.Append(nil), n.draft.value))
	if err == nil {
		n.draft = nil
		if delete(t.drafts, n); len(t.drafts) == 0 {
			t.draftBytes = 0
		}
	}
	return err
}

func (t *writableTree) storeAll(but *node) (err error) {
	for n := range t.drafts {
		if n != but {
			err = errors.Join(err, t.store(n))
		}
	}
	if err == nil {
		t.draftBytes = 0
	}
	return err
}

func (t *writableTree) WriteAt(id tree.ID, p []byte, offset int64) (int, error) {
	if offset < 0 || offset > math.MaxInt64-int64(len(p)) {
		return 0, syscall.EINVAL
	} else if len(p) == 0 {
		return 0, nil
	}
	end := offset + int64(len(p))
	if err := checkSizes(nil, end); err != nil {
		return 0, err
	}
	err := t.change(func() error {
		n, err := t.edit(id, MaxValue)
		if err == nil {
			t.resize(n.draft, max(end, int64(len(n.draft.value))))
			copy(n.draft.value[offset:], p)
			n.draft.attrs.Mtime = time.Now()
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

func (t *writableTree) Open(id tree.ID, _ int) (tree.Handle, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.nodes.get(id)
	if n == nil || n.removed && n.draft == nil {
		return nil, syscall.ESTALE
	}
	n.opens++
	return &handle{tree: t, node: n}, nil
}

// handle is an open file. All of a file's handles share its draft.
type handle struct {
	tree    *writableTree
	node    *node
	refused bool // close(2) has been told that the draft could not be stored
}

func (h *handle) ReadAt(p []byte, offset int64) (int, error) {
	return h.tree.ReadAt(h.node.id, p, offset)
}

func (h *handle) WriteAt(p []byte, offset int64) (int, error) {
	return h.tree.WriteAt(h.node.id, p, offset)
}

func (h *handle) Flush() error {
	return h.tree.change(func() error {
		err := h.tree.store(h.node)
		h.refused = err != nil
		return err
	})
}

func (h *handle) Close() error {
	t, n := h.tree, h.node
	t.mu.Lock()
	n.opens--
	if n.opens == 0 && (h.refused || !t.drafts[n]) {
		// A value that was refused is given up, or it would fail every later sync.
		n.draft = nil
		if delete(t.drafts, n); n.removed {
			t.nodes.forget(n.id)
		}
	}
	unstored := n.opens == 0 && t.drafts[n]
	t.mu.Unlock()
	if unstored {
		return h.Flush()
	}
	return nil
}
