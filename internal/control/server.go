package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"sync"
	"time"

	"github.com/seqfs/seqfs/maint"
)

const (
	maxRequestBytes  = 64 << 10
	clientPatience   = 10 * time.Second
	progressInterval = 100 * time.Millisecond
)

// Daemon is what a [Server] puts on the socket.
type Daemon interface {
	Status() Status
	Compact(ctx context.Context, options maint.Options) (maint.Report, error)
	// Unmount returns once all is durable and the store is free.
	Unmount(force bool) error
	// Closing is nil while the mount exists, and then closed once the store is free.
	Closing() <-chan struct{}
}

// Server answers on a daemon's socket.
type Server struct {
	listener *net.UnixListener
	daemon   Daemon
	active   sync.WaitGroup
}

// Listen serves the daemon of the mount with that device number. writtenStore is
// the store's path if it is mounted read-write.
func Listen(device, writtenStore string, daemon Daemon) (*Server, error) {
	identity, _ := identify(writtenStore)
	listener, err := net.ListenUnix("unix", address{device: device, store: identity, nonce: newNonce()}.socket())
	if err != nil {
		return nil, fmt.Errorf("opening the control socket: %w", err)
	}
	server := &Server{listener: listener, daemon: daemon}
	server.active.Go(server.accept)
	return server, nil
}

// Close stops listening, and waits until the requests under way are answered.
func (s *Server) Close() {
	s.listener.Close()
	s.active.Wait()
}

func (s *Server) accept() {
	for {
		conn, err := s.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(progressInterval) // out of descriptors, most likely
			continue
		}
		s.active.Go(func() {
			defer conn.Close()
			answer, err := s.answer(conn)
			answer.Failure = newFailure(err)
			send(conn, answer)
		})
	}
}

// send drops a reply that its client does not take.
func send(conn *net.UnixConn, answer reply) {
	_ = conn.SetWriteDeadline(time.Now().Add(clientPatience))
	_ = json.NewEncoder(conn).Encode(answer)
}

func (s *Server) answer(conn *net.UnixConn) (reply, error) {
	if client, err := peer(conn); err != nil || (client.Uid != 0 && int(client.Uid) != os.Geteuid()) {
		return reply{}, fmt.Errorf("%w: the mount belongs to user %d; run this as that user or as root", fs.ErrPermission, os.Geteuid())
	}
	var asked request
	_ = conn.SetReadDeadline(time.Now().Add(clientPatience))
	if err := json.NewDecoder(io.LimitReader(conn, maxRequestBytes)).Decode(&asked); err != nil {
		return reply{}, fmt.Errorf("unreadable request: %w", err)
	}
	_ = conn.SetReadDeadline(time.Time{})
	switch asked.Verb {
	case verbStatus:
		return reply{Status: s.daemon.Status()}, nil
	case verbUnmount:
		return reply{}, s.daemon.Unmount(asked.Force)
	case verbSettle:
		if closed := s.daemon.Closing(); closed != nil {
			send(conn, reply{Progress: &progress{}})
			<-closed
		}
		return reply{}, nil
	case verbCompact:
		report, err := s.compact(conn, asked.Options)
		return reply{Report: report}, err
	}
	return reply{}, fmt.Errorf("the mount's daemon is too old to know %q; mount the store again", asked.Verb)
}

func (s *Server) compact(conn *net.UnixConn, options maint.Options) (maint.Report, error) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, conn) // until the client hangs up
		cancel()
	}()

	// A client that is stopped must not stall the compaction, which may hold locks.
	latest := make(chan progress, 1)
	options.Progress = func(done, total int64) {
		select {
		case latest <- progress{Done: done, Total: total}:
		default:
		}
	}
	var reporter sync.WaitGroup
	reporter.Go(func() {
		for {
			select {
			case now := <-latest:
				send(conn, reply{Progress: &now})
			case <-ctx.Done():
				return
			}
			select {
			case <-time.After(progressInterval):
			case <-ctx.Done():
			}
		}
	})
	report, err := s.daemon.Compact(ctx, options)
	cancel()
	reporter.Wait()
	return report, err
}
