package bundlefile

import (
	"os"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/segfile"
)

// spoolLimit is a variable for the tests' sake.
var spoolLimit = 8 << 20

// spool holds metadata until the contents are written, on disk once there is much of it.
type spool struct {
	path    string
	pending []byte
	file    disk.File
	spilled int64
}

func (s *spool) size() int64 { return s.spilled + int64(len(s.pending)) }

func (s *spool) spill() (err error) {
	if len(s.pending) < spoolLimit {
		return nil
	}
	if s.file == nil {
		if s.file, err = disk.OpenFile(s.path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return err
		}
	}
	_, err = s.file.WriteAt(s.pending, s.spilled)
	s.spilled, s.pending = s.size(), s.pending[:0]
	return err
}

func (s *spool) copyTo(file disk.File, offset int64) error {
	buffer := make([]byte, min(s.spilled, batchSize))
	for at := int64(0); at < s.spilled; at += batchSize {
		part := buffer[:min(batchSize, s.spilled-at)]
		if err := segfile.ReadFull(s.file, part, at); err != nil {
			return err
		}
		if err := segfile.WriteBehind(file, part, offset+at); err != nil {
			return err
		}
	}
	return segfile.WriteBehind(file, s.pending, offset+s.spilled)
}

func (s *spool) discard() {
	if s.file != nil {
		s.file.Close()
		_ = disk.Remove(s.path) // a later export sweeps up what stays
		s.file = nil
	}
}
