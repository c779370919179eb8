package segfile

import (
	"errors"
	"syscall"

	"github.com/seqfs/seqfs/internal/disk"
)

// WriteBehind writes, and has the disk start on each finished stretch so that the
// last sync is short.
func WriteBehind(file disk.File, p []byte, offset int64) error {
	const stretch = 4 << 20
	if len(p) == 0 {
		return nil
	}
	_, err := file.WriteAt(p, offset)
	if from, to := offset/stretch*stretch, (offset+int64(len(p)))/stretch*stretch; to > from {
		file.Advise(from, to-from, disk.StartWriting)
	}
	return err
}

// Rewrite writes a range over itself. After a sync has failed, Linux shows bytes
// that no later sync stores unless they are written again.
func Rewrite(file disk.File, from, to int64) error {
	buffer := make([]byte, max(0, min(to-from, 1<<20)))
	for ; from < to; from += int64(len(buffer)) {
		buffer = buffer[:min(int64(len(buffer)), to-from)]
		if err := ReadFull(file, buffer, from); err != nil {
			return err
		}
		if _, err := file.WriteAt(buffer, from); err != nil {
			return err
		}
	}
	return nil
}

// Settle makes durable what any process has written to a file, which may be open
// only for reading. Where nothing can be written, there is nothing to do.
func Settle(file disk.File) error {
	err := file.Sync()
	if errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}
