package fsengine

import (
	"syscall"

	"github.com/seqfs/seqfs/internal/fsindex"
	"github.com/seqfs/seqfs/internal/fsrecord"
)

// readAt reads contents, given the file's newest record.
func (v *volume) readAt(file *record, into []byte, offset int64) (int, error) {
	if file.IsDir() {
		return 0, syscall.EISDIR
	} else if offset < 0 {
		return 0, syscall.EINVAL
	} else if offset >= file.Size || len(into) == 0 {
		return 0, nil
	}
	into = into[:min(int64(len(into)), file.Size-offset)]
	want := fsrecord.Range{Offset: offset, Length: int64(len(into))}
	var err error
	if file.Data.Offset <= offset && want.End() <= file.Data.End() {
		err = v.readValue(file, offset-file.Data.Offset, into)
	} else {
		err = v.readExtents(&file.Inode, want, into)
	}
	if err != nil {
		return 0, err
	}
	return len(into), nil
}

func (v *volume) readExtents(file *fsrecord.Inode, want fsrecord.Range, into []byte) (failure error) {
	filled := int64(0)
	var r record
	err := v.extents(file.ContentID(), want, func(row fsindex.Row) bool {
		start, end := max(int64(row.Y), want.Offset), min(int64(row.B), want.End())
		if failure = v.readRecord(int64(row.X), file.ID, &r); failure != nil {
			return false
		}
		if start < r.Data.Offset || end > r.Data.End() || start < want.Offset+filled || start >= end {
			failure = v.mismatch("an extent lies outside its record")
			return false
		}
		clear(into[filled : start-want.Offset])
		filled = end - want.Offset
		failure = v.readValue(&r, start-r.Data.Offset, into[start-want.Offset:filled])
		return failure == nil
	})
	if failure != nil {
		return failure
	}
	clear(into[filled:])
	return err
}

func (v *volume) readValue(r *record, skip int64, into []byte) error {
	switch {
	case v.isPending(r.offset):
		copy(into, v.pending.value[skip:])
		return nil
	case r.Has(fsrecord.Compressed):
		return v.readCompressed(r, skip, into)
	default:
		return v.log.ReadValue(r.value, skip, into)
	}
}

// allocatedIn counts the bytes of a range that are not holes.
func (v *volume) allocatedIn(file *fsrecord.Inode, within fsrecord.Range) (total int64, err error) {
	within.Length = min(within.End(), file.Size) - within.Offset
	if within.Length <= 0 || file.Allocated == 0 {
		return 0, nil
	} else if file.Allocated == file.Size {
		return within.Length, nil
	}
	err = v.extents(file.ContentID(), within, func(row fsindex.Row) bool {
		total += min(int64(row.B), within.End()) - max(int64(row.Y), within.Offset)
		return true
	})
	return total, err
}

// nextData returns the first run of data at or after offset, or the file's size twice.
func (v *volume) nextData(file *fsrecord.Inode, offset int64) (start, end int64, err error) {
	if offset < file.Size && file.Allocated == file.Size {
		return offset, file.Size, nil
	}
	start, end = file.Size, file.Size
	err = v.extents(file.ContentID(), fsrecord.Range{Offset: offset, Length: file.Size - offset}, func(row fsindex.Row) bool {
		if start == file.Size {
			start = max(int64(row.Y), offset)
		} else if int64(row.Y) != end {
			return false
		}
		end = min(int64(row.B), file.Size)
		return true
	})
	return start, end, err
}
