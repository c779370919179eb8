package remote

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/disk/remote/bucket"
	"github.com/seqfs/seqfs/internal/fault"
)

// FormatVersion is the version of the layout that a push writes.
const FormatVersion = 1

const (
	headKey   = "seqfs.head"
	headMagic = "seqfs head "
	headLimit = 1 << 20
)

// head is the one object that changes. It is three lines: the magic and version,
// these fields as JSON, and the xxhash64 of the first two in hexadecimal.
type head struct {
	StoreID    string `json:"store_id"`
	Type       string `json:"type"`
	Generation uint64 `json:"generation"`
	// Time is when the snapshot was taken.
	Time time.Time `json:"time"`
	// Size is the sum of the sizes of the files.
	Size int64 `json:"size"`
	// Main is the name of a store that is one file.
	Main string `json:"main,omitempty"`
	// Retired marks the latest logs that a compaction replaced, to tell a stale copy of the store.
	Retired []uint64 `json:"retired,omitempty"`
	// Behind is how much the log has grown while a newer index was kept back.
	Behind int64 `json:"behind,omitempty"`
	// Root is the catalog's top page.
	Root []byte `json:"root"`

	root    *page
	stored  []byte
	version string
}

func (h *head) encode() []byte {
	fields, _ := json.Marshal(h) // these types always encode
	text := fmt.Appendf(nil, "%s%d\n%s\n", headMagic, FormatVersion, fields)
	return fmt.Appendf(text, "%016x\n", xxhash.Sum64(text))
}

func decodeHead(name string, stored []byte) (*head, error) {
	unsound := func(cause string) error {
		return &fault.Damage{Path: name, Cause: cause, Remedy: "copy the newest object under " + historyPrefix + " over it"}
	}
	var version int64
	if _, err := fmt.Sscanf(string(stored[:min(len(stored), 32)]), headMagic+"%d\n", &version); err != nil || version < 1 {
		return nil, unsound("it does not start as a head does")
	}
	if version > FormatVersion {
		return nil, fault.Newer(name, version, FormatVersion)
	}
	lines := bytes.SplitAfterN(stored, []byte("\n"), 3)
	if len(lines) != 3 || string(lines[2]) != fmt.Sprintf("%016x\n", xxhash.Sum64(stored[:len(lines[0])+len(lines[1])])) {
		return nil, unsound("its checksum is wrong")
	}
	found := &head{stored: stored}
	err := json.Unmarshal(lines[1], found)
	if err == nil {
		found.root, err = decodePage(found.Root)
	}
	if err != nil || found.Generation == 0 || (found.Main != "" && !validName(found.Main)) {
		return nil, unsound("its fields make no sense")
	}
	return found, nil
}

// loadHead fetches the head, or a copy of one, unless its version is known.
func loadHead(ctx context.Context, from bucket.Bucket, key, known string) (found *head, err error) {
	for range 2 { // the damage may have happened on the way
		stored, version, loadErr := from.Load(ctx, key, known, headLimit)
		if loadErr != nil {
			return nil, loadErr
		}
		if found, err = decodeHead(from.Location()+"/"+key, stored); err == nil {
			found.version = version
			break
		}
	}
	return found, err
}

func lostHead(in bucket.Bucket) error {
	return fmt.Errorf("%s has lost its %s; copy the newest object under %s to that name", in.Location(), headKey, historyPrefix)
}

// nothingPushed explains a missing head to a reader.
func nothingPushed(ctx context.Context, from bucket.Bucket, err error) error {
	if !errors.Is(err, bucket.ErrMissing) {
		return err
	}
	hasHistory := false
	_ = from.List(ctx, historyPrefix, func(found bucket.Object) bool { // a reader may have no right to list
		_, hasHistory = historyOf(found.Key)
		return !hasHistory
	})
	if hasHistory {
		return lostHead(from)
	}
	return fmt.Errorf("%s: nothing has been pushed there (%w); check the name, or run: filesys push STORE %[1]s", from.Location(), fs.ErrNotExist)
}
