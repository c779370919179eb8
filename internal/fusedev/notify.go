package fusedev

import (
	"errors"

	"golang.org/x/sys/unix"
)

// From enum fuse_notify_code.
const (
	notifyInvalidateInode = 2
	notifyInvalidateEntry = 3
	notifyStore           = 4
	notifyIncrementEpoch  = 8
)

// notify sends up to three words and a payload. The payload has a vector of its
// own, so the kernel takes it a page at a time.
func (c *Conn) notify(code int32, payload []byte, words ...uint64) error {
	var buffer [outHeaderSize + 3*8]byte
	head := buffer[:outHeaderSize]
	for _, word := range words {
		head = native.AppendUint64(head, word)
	}
	putHeader(head, len(head)+len(payload), code, 0)
	c.closing.RLock()
	defer c.closing.RUnlock()
	_, err := unix.Writev(c.fd, [][]byte{head, payload})
	return err
}

// lengthWord is a 32-bit length and 32 zero bits.
func lengthWord(length int) uint64 {
	var word [8]byte
	native.PutUint32(word[:], uint32(length))
	return native.Uint64(word[:])
}

// DropAttributes makes the kernel ask for a file's attributes again, and reports
// whether it has the file in its cache at all.
func (c *Conn) DropAttributes(node uint64) (cached bool) {
	const noContents = ^uint64(0)
	return !errors.Is(c.notify(notifyInvalidateInode, nil, node, noContents, 0), unix.ENOENT)
}

// DropContents is [Conn.DropAttributes] for the pages of a range too, a length of 0
// reaching to the end. Dirty pages are written first. It waits for locked pages, so
// a request that holds one of them must not call it.
func (c *Conn) DropContents(node uint64, offset, length int64) (cached bool) {
	return !errors.Is(c.notify(notifyInvalidateInode, nil, node, uint64(offset), uint64(length)), unix.ENOENT)
}

// DropName makes the kernel look a name up again. It waits for the directory's
// lock, so no request may call it.
func (c *Conn) DropName(dir uint64, name string) {
	_ = c.notify(notifyInvalidateEntry, []byte(name+"\x00"), dir, lengthWord(len(name))) // ENOENT if not cached
}

// DropAllNames makes the kernel look every name up again. It reports false before
// Linux 6.16, which cannot.
func (c *Conn) DropAllNames() bool {
	return c.notify(notifyIncrementEpoch, nil) == nil
}

// Store puts a file's whole contents into the page cache.
func (c *Conn) Store(node uint64, contents []byte) error {
	return c.notify(notifyStore, contents, node, 0, lengthWord(len(contents)))
}
