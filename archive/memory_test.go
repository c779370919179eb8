package archive

import (
	"bytes"
	"sync"
)

// Buffer holds the bytes of an archive in memory, which keeps the model and the fuzzer quick.
// The zero Buffer is empty.
type Buffer struct {
	mu    sync.RWMutex
	bytes []byte
}

// NewBuffer returns a buffer that takes over these bytes.
func NewBuffer(contents []byte) *Buffer { return &Buffer{bytes: contents} }

// Bytes returns the buffer's contents, which are valid until the archive is next changed.
func (b *Buffer) Bytes() []byte {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.bytes
}

// OpenBuffer opens an archive in memory. The caller keeps two writers of one buffer apart.
func OpenBuffer(buffer *Buffer, options Options) (*Archive, error) {
	return open(memory{buffer}, "the archive in memory", "", options)
}

type memory struct{ *Buffer }

func (m memory) ReadAt(p []byte, offset int64) (int, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return bytes.NewReader(m.bytes).ReadAt(p, offset)
}

// WriteAt relies on an archive leaving no gaps.
func (m memory) WriteAt(p []byte, offset int64) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.bytes = append(m.bytes, p[copy(m.bytes[offset:], p):]...)
	return len(p), nil
}

func (m memory) Truncate(size int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.bytes = m.bytes[:size]
	return nil
}

func (m memory) Size() (int64, error) { return int64(len(m.Bytes())), nil }
func (m memory) Sync() error          { return nil }
func (m memory) Close() error         { return nil }
