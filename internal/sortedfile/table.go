package sortedfile

import (
	"bytes"
	"errors"

	"github.com/seqfs/seqfs/internal/fault"
	"github.com/seqfs/seqfs/superblock"
)

// A look-up verifies a whole block, so blocks are small; but they hold several keys
// where they can, to keep the index scarce.
const (
	tableBlockSize  = 4 << 10
	smallBlockSize  = 1 << 10
	smallBlockCount = 8
)

// Table is the sorted part of a generation. It never changes.
type Table struct {
	blockFile
	Size       int64
	Keys       int64
	ValueBytes int64
}

// find looks for a key in one block, and calls found while the record is valid.
func (t *Table) find(at indexEntry, key []byte, found func(*Record) error) error {
	return t.data.View(at.offset, headSize+int64(at.records), func(raw []byte) error {
		b, err := t.block(raw, at.offset, t.Size)
		var r Record
		for err == nil && len(b.records) > 0 {
			if err = b.next(&r); err == nil {
				if c := bytes.Compare(r.Key, key); c == 0 {
					match := r // so that r stays on the stack
					return found(&match)
				} else if c > 0 {
					break
				}
			}
		}
		return err
	})
}

// Cursor steps through a table in order of key.
type Cursor struct {
	// Record is the one that Next has reached. It is valid until the next call.
	Record Record
	// Lost, if set, is told of damage, which is then passed over.
	Lost func(error)

	blocks blockReader
	block  block
}

// Scan starts before the table's first record.
func (t *Table) Scan() *Cursor { return t.scanFrom(superblock.Size) }

func (t *Table) scanFrom(offset int64) *Cursor {
	return &Cursor{blocks: blockReader{file: &t.blockFile, offset: offset, limit: t.Size}}
}

// Offset is how far into the file the cursor has read.
func (c *Cursor) Offset() int64 { return c.blocks.offset }

// Next moves to the next record, and reports whether there is one.
func (c *Cursor) Next() (bool, error) {
	for {
		var err error
		switch {
		case len(c.block.records) > 0:
			if err = c.block.next(&c.Record); err == nil {
				return true, nil
			}
		case c.blocks.offset >= c.blocks.limit:
			return false, nil
		default:
			if c.block, err = c.blocks.next(); err == nil {
				continue
			}
			if c.block.records = nil; c.Lost != nil && errors.Is(err, fault.ErrDamaged) {
				if err := c.blocks.skipDamage(); err != nil {
					return false, err
				}
			}
		}
		if c.Lost == nil || !errors.Is(err, fault.ErrDamaged) {
			return false, err
		}
		c.Lost(err)
	}
}
