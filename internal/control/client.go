package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/mountpoint"
	"github.com/seqfs/seqfs/maint"
)

// ErrNoDaemon says that no daemon's socket was found.
var ErrNoDaemon = errors.New("no daemon answers")

// Client is a connection to a daemon, good for one request.
type Client struct {
	// PID is the daemon's, or 0 if that is in another PID namespace.
	PID int

	conn    *net.UnixConn
	replies *json.Decoder
}

// DialMount connects to the daemon that serves a mount.
func DialMount(mount mountpoint.Mount) (*Client, error) {
	return dial(mount.Owner, func(a address) bool { return a.device == mount.Device })
}

// dialWriter connects to the daemon that has a store mounted read-write.
func dialWriter(store string) (*Client, error) {
	identity, owner := identify(store)
	if identity == "" {
		return nil, ErrNoDaemon
	}
	return dial(owner, func(a address) bool { return a.store == identity })
}

// dial passes over sockets of users other than root, owner and the caller, since
// anyone can take an abstract address.
func dial(owner uint32, wanted func(address) bool) (*Client, error) {
	for _, candidate := range listening() {
		if !wanted(candidate) {
			continue
		}
		conn, err := net.DialUnix("unix", nil, candidate.socket())
		if err != nil {
			continue
		}
		if daemon, err := peer(conn); err == nil && (daemon.Uid == 0 || daemon.Uid == owner || int(daemon.Uid) == os.Geteuid()) {
			return &Client{PID: int(daemon.Pid), conn: conn, replies: json.NewDecoder(conn)}, nil
		}
		conn.Close()
	}
	return nil, ErrNoDaemon
}

// Close ends the connection.
func (c *Client) Close() error { return c.conn.Close() }

func (c *Client) send(r request) error {
	err := json.NewEncoder(c.conn).Encode(r)
	if errors.Is(err, syscall.EPIPE) {
		return nil // the reply says why the daemon hung up
	}
	return err
}

func (c *Client) receive() (reply, error) {
	var r reply
	if err := c.replies.Decode(&r); err != nil {
		return r, fmt.Errorf("the mount's daemon did not answer: %w", err)
	}
	if r.Failure != nil {
		return r, r.Failure
	}
	return r, nil
}

func (c *Client) ask(ctx context.Context, r request) (reply, error) {
	defer context.AfterFunc(ctx, func() { c.conn.Close() })()
	if err := c.send(r); err != nil {
		return reply{}, err
	}
	answer, err := c.receive()
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("the mount's daemon did not answer: %w", ctx.Err())
	}
	return answer, err
}

// Status asks how the mount is doing.
func (c *Client) Status(ctx context.Context) (Status, error) {
	answer, err := c.ask(ctx, request{Verb: verbStatus})
	return answer.Status, err
}

// Unmount has the daemon unmount, and returns once all is durable and the store is
// free. With force, files that are still open do not hold it up.
func (c *Client) Unmount(ctx context.Context, force bool) error {
	_, err := c.ask(ctx, request{Verb: verbUnmount, Force: force})
	return err
}

// AwaitUnmounted waits while a daemon whose mount is gone, as after a plain umount,
// is still writing out the store. It returns at once in every other case.
func AwaitUnmounted(ctx context.Context, store string) {
	client, err := dialWriter(store)
	if err != nil {
		return
	}
	defer client.Close()
	// A daemon that is stopped must not keep readers out.
	firstReply, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	if answer, err := client.ask(firstReply, request{Verb: verbSettle}); err == nil && answer.Progress != nil {
		defer context.AfterFunc(ctx, func() { client.Close() })()
		_, _ = client.receive() // opening the store tells what is wrong
	}
}

// CompactMounted has a store compacted by the daemon that has it mounted
// read-write. If there is none, mounted is false and nothing has been done.
func CompactMounted(ctx context.Context, store string, options maint.Options) (report maint.Report, mounted bool, err error) {
	AwaitUnmounted(ctx, store)
	client, err := dialWriter(store)
	if err != nil {
		return report, false, nil
	}
	defer client.Close()
	if options.To != "" {
		if options.To, err = filepath.Abs(options.To); err != nil {
			return report, true, err
		}
	}
	if err := client.send(request{Verb: verbCompact, Options: options}); err != nil {
		return report, true, err
	}
	// Hanging up one way cancels, and the reply then tells that the daemon has tidied up.
	defer context.AfterFunc(ctx, func() { _ = client.conn.CloseWrite() })()
	for {
		answer, err := client.receive()
		switch {
		case err != nil && ctx.Err() != nil:
			return report, true, ctx.Err()
		case errors.Is(err, ErrCannotCompact):
			return report, false, nil
		case err != nil || answer.Progress == nil:
			return answer.Report, true, err
		case options.Progress != nil:
			options.Progress(answer.Progress.Done, answer.Progress.Total)
		}
	}
}
