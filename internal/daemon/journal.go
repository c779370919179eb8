package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/cli"
)

const (
	// A program that keeps reading a damaged file must not fill the disk with messages.
	linesPerMinute = 60
	maxLogBytes    = 8 << 20
)

// journal logs a daemon's errors, and counts them.
type journal struct {
	path string // "" for standard error

	mutex   sync.Mutex
	file    *os.File
	starter Starter // until the mount is up
	// created is set for a new file, and automatic for one that the user did not name.
	created, automatic bool
	count              int64
	last               string
	minute             time.Time
	lines              int
}

func openJournal(path, dir string, starter Starter) (*journal, error) {
	j := &journal{file: os.Stderr, starter: starter, automatic: path == ""}
	if path != "" {
		if j.path = resolveMissing(path); within(j.path, dir) {
			return nil, fmt.Errorf("the log %s is inside the mount; put it elsewhere", path)
		}
		return j, j.open()
	}
	if starter == nil {
		return j, nil
	}
	err := errors.New("no home directory")
	for _, logDir := range logDirs() {
		j.path = filepath.Join(logDir, logName(dir))
		if err = makePrivateDir(logDir); err == nil {
			if err = j.open(); err == nil {
				return j, nil
			}
		}
	}
	return nil, fmt.Errorf("no place for a log: %w; name a file with --log", err)
}

func logDirs() (dirs []string) {
	if os.Geteuid() == 0 {
		dirs = append(dirs, "/var/log/seqfs")
	} else if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		dirs = append(dirs, filepath.Join(state, "seqfs"))
	} else if home, err := os.UserHomeDir(); err == nil {
		dirs = append(dirs, filepath.Join(home, ".local", "state", "seqfs"))
	}
	return append(dirs, filepath.Join(os.TempDir(), fmt.Sprintf("seqfs-%d", os.Geteuid())))
}

func makePrivateDir(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	var stat unix.Stat_t
	if unix.Lstat(dir, &stat) != nil || int(stat.Uid) != os.Geteuid() {
		return fmt.Errorf("%s belongs to another user", dir)
	}
	return nil
}

// logName turns /mnt/photos into mnt-photos.log.
func logName(dir string) string {
	name := strings.NewReplacer("-", "%2D", "%2F", "-").Replace(url.PathEscape(strings.TrimPrefix(dir, "/")))
	if len(name) > 200 {
		name = fmt.Sprintf("%.180s-%x", name, xxhash.Sum64String(dir))
	}
	return name + ".log"
}

func (j *journal) open() error {
	_, err := os.Lstat(j.path)
	created := errors.Is(err, fs.ErrNotExist)
	file, err := os.OpenFile(j.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err == nil {
		j.file, j.created = file, created
	}
	return err
}

// captureCrashes sends what the runtime prints when it dies to the log too.
func (j *journal) captureCrashes() {
	if j.path != "" {
		_ = unix.Dup3(int(j.file.Fd()), unix.Stderr, 0) // the log works without
	}
}

// rotate keeps one full log of our own naming beside the current one.
func (j *journal) rotate() {
	full := j.file
	if info, err := full.Stat(); err == nil && info.Size() > maxLogBytes && os.Rename(j.path, j.path+".1") == nil && j.open() == nil {
		j.captureCrashes()
		full.Close()
	}
}

func (j *journal) write(text string) {
	if j.automatic && j.path != "" {
		j.rotate()
	}
	for line := range strings.SplitSeq(text, "\n") {
		fmt.Fprintln(j.file, time.Now().UTC().Format(time.RFC3339), cli.Escape(line))
	}
}

func (j *journal) note(text string) {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	j.write(text)
}

// Warn records an error.
func (j *journal) Warn(err error) {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	j.count, j.last = j.count+1, err.Error()
	if j.starter != nil {
		j.starter.Warn(err)
	}
	if time.Since(j.minute) > time.Minute {
		j.minute, j.lines = time.Now(), 0
	}
	if j.lines++; j.lines < linesPerMinute {
		j.write("error: " + j.last)
	} else if j.lines == linesPerMinute {
		j.write("more errors in this minute are counted, but not logged")
	}
}

func (j *journal) errors() (count int64, last string) {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	return j.count, j.last
}

// started tells the starter that the mount is up.
func (j *journal) started(text string) {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	j.write(text)
	if j.starter != nil {
		j.captureCrashes()
		j.starter.Ready()
		j.starter = nil
	}
}

// discard removes a log that was made for this mount.
func (j *journal) discard() {
	if j.created {
		os.Remove(j.path)
	}
}

// close leaves no log of our own naming behind unless it has something to tell.
func (j *journal) close(err error) {
	j.mutex.Lock()
	defer j.mutex.Unlock()
	if err != nil {
		j.write("error: " + err.Error())
		return
	}
	j.write("unmounted")
	if j.automatic && j.count == 0 {
		j.discard()
	}
}
