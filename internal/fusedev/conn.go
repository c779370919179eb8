// Package fusedev moves requests and notifications across a FUSE connection.
//
// Most of a request's cost is waking threads. So one worker serves a lone client,
// looking out for its next request before it goes to sleep, and others join only
// while several clients are active or a request is slow.
package fusedev

import (
	"encoding/binary"
	"errors"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// MaxTransfer is the most that one request reads or writes.
const MaxTransfer = 1 << 20

const (
	bufferSize = MaxTransfer + 4096
	maxWorkers = 48
	// stallLimit is how long a request may keep others waiting. Each look costs a wake-up.
	stallLimit = 10 * time.Millisecond
	// crowdMemory is for how many requests a change of client keeps more workers reading.
	crowdMemory = 8
	// bulkRead is the size from which a read is likely to be one of several in flight.
	bulkRead = 128 << 10
	idleLife = 5 * time.Second
	// With more workers than this, one that parks gives back the pages of a large transfer.
	fewWorkers = 8
)

// Offsets into struct fuse_in_header and struct fuse_read_in, and sizes of headers.
const (
	opcodeAt      = 4
	uniqueAt      = 8
	pidAt         = 32
	readSizeAt    = 56
	outHeaderSize = 16
)

var native = binary.NativeEndian

// Handler answers one request and returns the reply's length, 0 for none.
type Handler func(request, reply []byte) int

// Conn is a FUSE connection.
type Conn struct {
	fd      int
	closing sync.RWMutex // held for reading while fd is used outside a worker
	handle  Handler

	workers, readers, handling atomic.Int32
	parked                     chan struct{}
	taken                      atomic.Uint64
	lastClient                 atomic.Uint32
	crowdedUntil               atomic.Uint64
	watching, stopped          atomic.Bool
	spinner                    spinner
	counts                     [len(opcodeNames)]atomic.Int64

	end   sync.Once
	ended chan struct{}
	err   error
}

// Open takes over a descriptor that has just been mounted, and answers the kernel's greeting.
func Open(fd int, handle Handler) (*Conn, error) {
	c := &Conn{fd: fd, handle: handle, parked: make(chan struct{}), ended: make(chan struct{})}
	request, reply := make([]byte, bufferSize), make([]byte, os.Getpagesize())
	n, err := c.receive(request, false)
	if err == nil {
		_, err = unix.Write(fd, reply[:handle(request[:n], reply)])
	}
	if err != nil {
		c.close()
		return nil, os.NewSyscallError("starting FUSE", err)
	}
	return c, nil
}

// Serve starts answering requests in the background.
func (c *Conn) Serve() { c.recruit() }

// Ended is closed when the kernel has ended the connection, or after [Conn.Stop].
func (c *Conn) Ended() <-chan struct{} { return c.ended }

// Stop waits for the handler to return for good. Later requests fail as if the
// daemon had gone. The error says why the connection broke, if it did.
func (c *Conn) Stop() error {
	c.finish(nil)
	for c.handling.Load() > 0 {
		time.Sleep(100 * time.Microsecond)
	}
	return c.err
}

func (c *Conn) finish(err error) {
	c.end.Do(func() {
		c.err = err
		c.stopped.Store(true)
		close(c.ended)
	})
}

// Connected asks the kernel whether the mount still exists anywhere.
func (c *Conn) Connected() bool {
	c.closing.RLock()
	defer c.closing.RUnlock()
	return c.fd >= 0 && !c.stopped.Load() && peek(c.fd)&unix.POLLERR == 0
}

func (c *Conn) close() {
	c.closing.Lock()
	defer c.closing.Unlock()
	if c.fd >= 0 {
		unix.Close(c.fd)
		c.fd = -1
	}
}

// recruit adds a reader. Its caller must be a worker or see one busy.
func (c *Conn) recruit() {
	c.readers.Add(1)
	select {
	case c.parked <- struct{}{}:
		return
	default:
	}
	if c.workers.Add(1) > maxWorkers {
		c.workers.Add(-1)
		c.readers.Add(-1)
		return
	}
	go c.work()
}

// work starts out counted as a reader.
func (c *Conn) work() {
	defer func() {
		if c.workers.Add(-1) == 0 {
			c.close()
		}
	}()
	// Outside the Go heap, the buffers cost only the pages that get used.
	buffers, err := unix.Mmap(-1, 0, 2*bufferSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	mapped, used := err == nil, 0
	if !mapped {
		buffers = make([]byte, 2*bufferSize)
	} else {
		defer unix.Munmap(buffers) //nolint:errcheck // fails only for a wrong address
	}
	request, reply := buffers[:bufferSize], buffers[bufferSize:]
	idle := time.NewTimer(idleLife)
	defer idle.Stop()
	for {
		n, err := c.receive(request, c.readers.Load() == 1 && !c.crowded())
		if err != nil {
			if errors.Is(err, unix.ENODEV) {
				err = nil // unmounted
			}
			c.finish(os.NewSyscallError("reading from FUSE", err))
			return
		}
		c.take(request[:n])
		used = max(used, n, c.answer(request[:n], reply))
		if c.rejoin() {
			continue
		}
		if mapped && used >= bulkRead && c.workers.Load() > fewWorkers {
			_, used = unix.Madvise(buffers, unix.MADV_DONTNEED), 0 // a failure costs only memory
		}
		if !c.park(idle) {
			return
		}
	}
}

func (c *Conn) receive(request []byte, spin bool) (int, error) {
	if spin {
		c.spinner.await(c.fd)
	}
	for {
		n, err := unix.Read(c.fd, request)
		// ENOENT is a request that was withdrawn while being read.
		if err == nil || (!errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EAGAIN)) {
			return n, err
		}
	}
}

// take sees to it that other requests are read while this one is handled.
func (c *Conn) take(request []byte) {
	opcode, number := native.Uint32(request[opcodeAt:]), c.taken.Add(1)
	if int(opcode) < len(c.counts) {
		c.counts[opcode].Add(1)
	}
	if client := native.Uint32(request[pidAt:]); client != 0 && c.lastClient.Swap(client) != client {
		c.crowdedUntil.Store(number + crowdMemory)
	}
	if c.readers.Add(-1) > 0 {
		return
	}
	slow := opcode == opFsync || opcode == opFsyncDir || (opcode == opRead && native.Uint32(request[readSizeAt:]) >= bulkRead)
	if slow || c.crowded() {
		c.recruit()
	} else if !c.watching.Load() && c.watching.CompareAndSwap(false, true) {
		go c.watch()
	}
}

func (c *Conn) crowded() bool { return c.taken.Load() < c.crowdedUntil.Load() }

// answer returns the length of its reply.
func (c *Conn) answer(request, reply []byte) int {
	opcode, n := native.Uint32(request[opcodeAt:]), 0
	c.handling.Add(1)
	switch {
	case opcode == opInterrupt:
		// Operations are atomic, so a signal must not cancel one.
	case !c.stopped.Load():
		n = c.handle(request, reply)
	case opcode != opForget && opcode != opBatchForget:
		n = putHeader(reply, outHeaderSize, -int32(unix.ENOTCONN), native.Uint64(request[uniqueAt:]))
	}
	c.handling.Add(-1)
	if n > 0 {
		_, _ = unix.Write(c.fd, reply[:n]) // fails only if nobody waits for it any more
	}
	return n
}

func putHeader(message []byte, length int, status int32, unique uint64) int {
	native.PutUint32(message, uint32(length))
	native.PutUint32(message[4:], uint32(status))
	native.PutUint64(message[8:], unique)
	return length
}

// rejoin makes the worker a reader again, unless there are enough.
func (c *Conn) rejoin() bool {
	wanted := int32(1)
	if c.crowded() {
		wanted = processors
	}
	for readers := c.readers.Load(); readers < wanted; readers = c.readers.Load() {
		if c.readers.CompareAndSwap(readers, readers+1) {
			return true
		}
	}
	return false
}

var processors = int32(min(runtime.GOMAXPROCS(0), 16))

func (c *Conn) park(idle *time.Timer) (recruited bool) {
	idle.Reset(idleLife)
	select {
	case <-c.parked:
		return true
	case <-idle.C:
	case <-c.ended:
	}
	return false
}

// watch adds a reader whenever all workers are stuck. It runs only while requests flow.
func (c *Conn) watch() {
	for last := c.taken.Load(); ; {
		time.Sleep(stallLimit)
		if now := c.taken.Load(); now != last {
			last = now
		} else if c.readers.Load() == 0 && c.workers.Load() > 0 {
			c.recruit()
		} else {
			c.watching.Store(false)
			if c.readers.Load() > 0 || c.workers.Load() == 0 || !c.watching.CompareAndSwap(false, true) {
				return
			}
		}
	}
}
