package control

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const addressPrefix = "@seqfs/"

// address names a daemon's socket. It is abstract, so it dies with the daemon and
// is found whatever the environment says about temporary directories.
type address struct {
	device string // the mount's, as in the mount table
	store  string // the store's identity if it is mounted read-write
	nonce  string // sorts by age, and keeps anyone from taking the address first
}

func newNonce() string {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // cannot fail for this clock
	return fmt.Sprintf("%016x.%.16s", now.Nano(), rand.Text())
}

func (a address) socket() *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: addressPrefix + a.device + "/" + a.store + "/" + a.nonce}
}

// listening returns the addresses in the kernel's table of sockets, newest first: a
// daemon that is still closing its store may have a newer mount's device number.
func listening() []address {
	table, _ := os.ReadFile("/proc/net/unix") // without it no daemon can be found
	var found []address
	for line := range strings.Lines(string(table)) {
		_, name, _ := strings.Cut(strings.TrimSpace(line), " "+addressPrefix)
		if parts := strings.Split(name, "/"); len(parts) == 3 {
			found = append(found, address{device: parts[0], store: parts[1], nonce: parts[2]})
		}
	}
	slices.SortFunc(found, func(a, b address) int { return strings.Compare(b.nonce, a.nonce) })
	return found
}

// identify names a store however its path is spelled, or returns "" if it is not
// on this machine.
func identify(store string) (identity string, owner uint32) {
	var stat unix.Stat_t
	if unix.Stat(store, &stat) != nil {
		return "", 0
	}
	return fmt.Sprintf("%x.%x", stat.Dev, stat.Ino), stat.Uid
}

func peer(conn *net.UnixConn) (*unix.Ucred, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var credentials *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) {
		credentials, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	})
	return credentials, errors.Join(controlErr, err)
}
