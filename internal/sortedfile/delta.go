package sortedfile

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/internal/frame"
	"github.com/seqfs/seqfs/internal/segfile"
	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/superblock"
)

// Delta is the log of changes since a generation's table was written. Its user
// keeps calls apart; the records that it returns may be read at any time.
type Delta struct {
	blockFile
	// Root holds the attributes of the directory that a mount shows. Sync stores them.
	Root Attrs
	// End is where the last whole change ends, as far as is known.
	End int64
	// Failure, once set, is why nothing more may be written.
	Failure error

	identity Identity
	file     disk.File
	header   *superblock.Block
	writer   *blockWriter // once Recover has run
	records  []byte
	unsynced bool // the header has been written since the last sync
}

func rootVariables(root Attrs) []frame.Variable {
	return []frame.Variable{
		{Name: varRootMode, Value: int64(unixmode.To(root.Mode) & 0o7777)},
		{Name: varRootUID, Value: int64(root.UID)}, {Name: varRootGID, Value: int64(root.GID)},
		{Name: varRootSecs, Value: root.Mtime.Unix()}, {Name: varRootNanos, Value: int64(root.Mtime.Nanosecond())},
	}
}

func rootOf(header *superblock.Block) Attrs {
	return Attrs{Owned: true, Mode: unixmode.From(uint32(header.Value(varRootMode) & 0o7777)),
		UID: uint32(header.Value(varRootUID)), GID: uint32(header.Value(varRootGID)),
		Mtime: time.Unix(header.Value(varRootSecs), header.Value(varRootNanos))}
}

func (id Identity) deltaHeader(root Attrs, synced int64) *superblock.Block {
	return id.header(superblock.SortedDelta, append(rootVariables(root), frame.Variable{Name: frame.VarSyncSize, Value: synced})...)
}

func (id Identity) newDelta(file disk.File) *Delta {
	return &Delta{identity: id, file: file, End: superblock.Size,
		blockFile: blockFile{file.Path(), id.sums(superblock.SortedDelta), segfile.Growing(file)}}
}

// ReadHeader takes in what another process has synced.
func (d *Delta) ReadHeader() error {
	header, err := d.identity.readOwnHeader(d.file, superblock.SortedDelta)
	if err == nil {
		d.header, d.Root = header, rootOf(header)
	}
	return err
}

func (d *Delta) synced() int64 { return max(superblock.Size, d.header.Value(frame.VarSyncSize)) }

// Bytes is the size of the changes.
func (d *Delta) Bytes() int64 { return d.End - superblock.Size }

// Unsynced is how many bytes a loss of power could take.
func (d *Delta) Unsynced() int64 { return max(0, d.End-d.synced()) }

// Stat describes the file as it is now.
func (d *Delta) Stat() (disk.Info, error) { return d.file.Stat() }

// Replay calls apply with each whole change from an offset on, or from the first
// if that is 0. The records are valid during the call. An unfinished change at
// the end is left out; damage to synced ones is an error, unless lost takes it,
// with the keys that the damaged change seems to have held.
func (d *Delta) Replay(from int64, apply func([]Record), lost func(err error, keys []string)) error {
	info, err := d.file.Stat()
	if err != nil {
		return err
	}
	trusted := max(d.synced(), d.End)
	blocks := blockReader{file: &d.blockFile, offset: max(from, superblock.Size), limit: info.Size}
	var records []Record
	for blocks.offset < blocks.limit {
		start := blocks.offset
		b, err := blocks.next()
		for records = records[:0]; len(b.records) > 0; {
			var r Record
			if bad := b.next(&r); bad != nil {
				err = bad
				break
			}
			if records = append(records, r); err == nil && start >= trusted {
				err = r.Verify()
			}
		}
		switch {
		case err == nil:
			apply(records)
			d.End = max(d.End, blocks.offset)
		case !errors.Is(err, fault.ErrDamaged):
			return err
		case start >= trusted:
			return nil
		case lost == nil:
			return err
		default:
			keys := make([]string, len(records))
			for i := range records {
				keys[i] = string(records[i].Key)
			}
			lost(err, keys)
			if blocks.offset = start; blocks.skipDamage() != nil {
				return err
			}
		}
	}
	if info.Size < trusted {
		if err = d.damage(info.Size, fmt.Sprintf("the file is cut short: it should have %d bytes", trusted)); lost != nil {
			lost(err, nil)
			return nil
		}
	}
	return err
}

// Recover readies the file for appending, after a Replay to its end.
func (d *Delta) Recover() error {
	if d.writer != nil {
		return nil
	}
	info, err := d.file.Stat()
	if err == nil && info.Size > d.synced() {
		// The torn end must be gone for good, or parts of it could outlast a crash
		// and follow newer changes.
		if err = errors.Join(d.file.Truncate(d.End), segfile.Rewrite(d.file, d.synced(), d.End)); err == nil {
			err = d.file.Sync()
		}
	}
	if err == nil {
		d.writer = &blockWriter{file: d.file, id: d.id}
	}
	return err
}

// Writable reports whether Recover has run.
func (d *Delta) Writable() bool { return d.writer != nil }

// Append adds one atomic change, and points the records with large values at their new place.
func (d *Delta) Append(records []Record) error {
	if d.Failure != nil {
		return d.Failure
	}
	d.records = d.records[:0]
	for i := range records {
		d.records = records[i].append(d.records)
	}
	w := d.writer
	w.written, w.buffer = d.End, w.buffer[:0]
	err := w.write(d.records, records)
	if err == nil {
		err = w.flush(1)
	}
	if err != nil {
		if cut := d.file.Truncate(d.End); cut != nil {
			_ = d.Fail(cut)
		}
		return err
	}
	at := d.End + headSize + int64(len(d.records))
	for i := range records {
		if r := &records[i]; r.Size > maxSmall {
			r.Value, r.from, r.at = nil, &d.blockFile, at
			at += largeSize(r.Size)
		}
	}
	d.End = at
	return nil
}

// Fail ends all writing, and returns the error that says so.
func (d *Delta) Fail(cause error) error {
	d.Failure = fmt.Errorf("%s is read-only since a write failed: %w; mend the disk and open it again", d.identity.Dir, cause)
	return d.Failure
}

// Sync makes the changes durable. With settle, so are the root's attributes and the
// note of how much is synced, which otherwise wait for the next call.
func (d *Delta) Sync(settle bool) error {
	if d.Failure != nil {
		return d.Failure
	}
	if stored := rootOf(d.header); d.End > d.synced() || stored.Mode != d.Root.Mode&^fs.ModeType ||
		stored.UID != d.Root.UID || stored.GID != d.Root.GID || !stored.Mtime.Equal(d.Root.Mtime) {
		if err := d.file.Sync(); err != nil {
			return d.Fail(err)
		}
		frame.SetAll(d.header, append(rootVariables(d.Root), frame.Variable{Name: frame.VarSyncSize, Value: max(d.End, d.synced())}))
		if err := d.header.Write(d.file); err != nil {
			return d.Fail(err)
		}
		d.unsynced = true
	}
	if settle && d.unsynced {
		if err := d.file.Sync(); err != nil {
			return d.Fail(err)
		}
		d.unsynced = false
	}
	return nil
}
