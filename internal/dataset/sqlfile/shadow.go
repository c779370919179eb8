package sqlfile

import (
	"errors"
	"io"
	"maps"

	"github.com/ncruces/go-sqlite3/vfs"
)

const blockSize = 4096

// shadow is a file whose changes stay in memory.
type shadow struct {
	under   *file            // nil for a file that does not exist
	changed map[int64][]byte // by block number; nil until the first change
	size    int64            // once changed
}

func (s *shadow) Size() (int64, error) {
	if s.changed != nil || s.under == nil {
		return s.size, nil
	}
	return s.under.Size()
}

func (s *shadow) startChanging() (err error) {
	if s.size, err = s.Size(); err == nil && s.changed == nil {
		s.changed = map[int64][]byte{}
	}
	return err
}

func (s *shadow) block(number int64) ([]byte, error) {
	if block, ok := s.changed[number]; ok {
		return block, nil
	}
	block := make([]byte, blockSize)
	if s.under != nil {
		if _, err := s.under.ReadAt(block, number*blockSize); err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
	}
	return block, nil
}

func (s *shadow) ReadAt(p []byte, offset int64) (n int, err error) {
	if s.changed == nil && s.under != nil {
		return s.under.ReadAt(p, offset)
	}
	for n < len(p) {
		at := offset + int64(n)
		if at >= s.size {
			return n, io.EOF
		}
		block, err := s.block(at / blockSize)
		if err != nil {
			return n, err
		}
		n += copy(p[n:min(int64(len(p)), s.size-offset)], block[at%blockSize:])
	}
	return n, nil
}

func (s *shadow) WriteAt(p []byte, offset int64) (n int, err error) {
	if err := s.startChanging(); err != nil {
		return 0, err
	}
	for n < len(p) {
		at := offset + int64(n)
		block, err := s.block(at / blockSize)
		if err != nil {
			return n, err
		}
		n += copy(block[at%blockSize:], p[n:])
		s.changed[at/blockSize] = block
	}
	s.size = max(s.size, offset+int64(n))
	return n, nil
}

func (s *shadow) Truncate(size int64) error {
	if err := s.startChanging(); err != nil {
		return err
	}
	s.size = size
	maps.DeleteFunc(s.changed, func(number int64, _ []byte) bool { return number*blockSize >= size })
	return nil
}

// Lock goes no further than a reader's lock, since nobody else sees the changes.
func (s *shadow) Lock(level vfs.LockLevel) error {
	if s.under == nil {
		return nil
	}
	return s.under.Lock(min(level, vfs.LOCK_SHARED))
}

// Unlock keeps the lock until Close, so that all statements see one state.
func (*shadow) Unlock(vfs.LockLevel) error { return nil }

func (s *shadow) CheckReservedLock() (bool, error) {
	if s.under == nil {
		return false, nil
	}
	return s.under.CheckReservedLock()
}

func (s *shadow) Close() error {
	if s.under == nil {
		return nil
	}
	return s.under.Close()
}

func (*shadow) Sync(vfs.SyncFlag) error                         { return nil }
func (*shadow) SectorSize() int                                 { return blockSize }
func (*shadow) DeviceCharacteristics() vfs.DeviceCharacteristic { return vfs.IOCAP_POWERSAFE_OVERWRITE }
