// Package control lets commands talk to the daemon behind a mount, over a Unix
// socket that serves only the mount's owner and root.
//
// A connection carries one JSON request, and then JSON replies: any number with
// progress, and a last one without.
package control

import (
	"errors"
	"io/fs"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/maint"
	"github.com/seqfs/seqfs/tree"
)

// Status is what "seqfs status --json" prints and ".seqfs/status.json" holds.
type Status struct {
	MountPoint string `json:"mount_point"`
	Store      string `json:"store"`
	// State is one of the State constants. Only for StateServing is all the rest known.
	State     string    `json:"state"`
	Type      string    `json:"type"`
	PID       int       `json:"pid"`
	ReadOnly  bool      `json:"read_only"`
	At        time.Time `json:"at,omitzero"`
	MountedAt time.Time `json:"mounted_at,omitzero"`
	Log       string    `json:"log,omitempty"`
	Metrics   string    `json:"metrics,omitempty"`
	tree.Usage
	Compacting      bool             `json:"compacting"`
	Errors          int64            `json:"errors"`
	LastError       string           `json:"last_error,omitempty"`
	ReadBytes       int64            `json:"read_bytes"`
	WrittenBytes    int64            `json:"written_bytes"`
	PrefetchedFiles int64            `json:"prefetched_files"`
	Requests        map[string]int64 `json:"requests,omitempty"`
}

// The states of a mount.
const (
	StateServing = "serving"
	// StateDead is a mount whose daemon has died.
	StateDead = "dead"
	// StateUnknown is a mount whose daemon cannot be asked, such as another user's.
	StateUnknown = "unknown"
)

const (
	verbStatus  = "status"
	verbCompact = "compact"
	verbUnmount = "unmount"
	verbSettle  = "settle"
)

type request struct {
	Verb    string        `json:"verb"`
	Force   bool          `json:"force,omitempty"`
	Options maint.Options `json:"options,omitzero"`
}

type reply struct {
	Progress *progress    `json:"progress,omitempty"`
	Failure  *failure     `json:"failure,omitempty"`
	Status   Status       `json:"status,omitzero"`
	Report   maint.Report `json:"report,omitzero"`
}

type progress struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
}

// failure is an error that keeps its class across the socket.
type failure struct {
	Text  string `json:"text"`
	Class string `json:"class,omitempty"`
}

// ErrCannotCompact is what a [Daemon] returns when its store is compacted from
// outside, as if it were not mounted.
var ErrCannotCompact = errors.New("the mount does not compact this store")

var classes = map[string]error{
	"damaged":        tree.ErrDamaged,
	"in_use":         tree.ErrInUse,
	"full":           syscall.ENOSPC,
	"permission":     fs.ErrPermission,
	"cannot_compact": ErrCannotCompact,
}

func newFailure(err error) *failure {
	if err == nil {
		return nil
	}
	for name, class := range classes {
		if errors.Is(err, class) {
			return &failure{Text: err.Error(), Class: name}
		}
	}
	return &failure{Text: err.Error()}
}

func (f *failure) Error() string { return f.Text }
func (f *failure) Unwrap() error { return classes[f.Class] }
