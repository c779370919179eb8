package segdata

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/seqfs/seqfs/internal/disk"
)

// Member is a datum's file in a numbered segment.
type Member struct {
	Number, Size int64
	Name         string
	ModTime      time.Time
}

// OwnName is the name that was given to [MemberName].
func (m Member) OwnName() string {
	_, name, _ := strings.Cut(m.Name, "-")
	return cmp.Or(name, m.Name)
}

// Members lists a numbered segment in order. Strays are the entries that have no
// number, or one that is taken.
func (r *Reader) Members() (members []Member, strays []string, err error) {
	for number, member := range r.zipped {
		members = append(members, Member{Number: number, Size: int64(member.UncompressedSize64), Name: member.Name})
	}
	if r.Kind == Dir {
		var numbered map[int64]string
		if numbered, strays, err = listMembers(r.Path, r.extension); err != nil {
			return nil, nil, err
		}
		for number, name := range numbered {
			info, err := disk.Stat(filepath.Join(r.Path, name))
			if err != nil {
				return nil, nil, err
			}
			members = append(members, Member{number, info.Size, name, info.ModTime})
		}
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.Number, b.Number) })
	return members, strays, nil
}

// NextNumber is one past the highest number in a numbered segment.
func (r *Reader) NextNumber() (next int64, err error) {
	var numbered map[int64]string
	if r.Kind == Dir {
		numbered, _, err = listMembers(r.Path, r.extension)
	}
	for number := range numbered {
		next = max(next, number+1)
	}
	for number := range r.zipped {
		next = max(next, number+1)
	}
	return next, err
}

func listMembers(dir, extension string) (numbered map[int64]string, strays []string, err error) {
	entries, err := disk.ReadDir(dir)
	numbered = make(map[int64]string, len(entries))
	for _, entry := range entries {
		number, ok := numberOf(entry.Name)
		switch earlier := numbered[number]; {
		case entry.Name == ".sequence": // arkimet's
		case !ok || entry.Type.IsDir() || earlier != "" && entry.Name != MemberName(number, "", extension):
			strays = append(strays, entry.Name)
		case earlier != "":
			numbered[number], strays = entry.Name, append(strays, earlier)
		default:
			numbered[number] = entry.Name
		}
	}
	return numbered, strays, err
}

func (r *Reader) readMember(p []byte, number, skip int64) (int, error) {
	file, err := r.OpenMember(number)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return file.ReadAt(p, skip)
}

// OpenMember opens a file of the directory that was opened, even if a repack has
// retired that since.
func (r *Reader) OpenMember(number int64) (disk.File, error) {
	file, err := r.openMemberIn(r.Path, number)
	if now, statErr := disk.Stat(r.Path); statErr == nil && now.Identity == r.Identity || !disk.IsLocal(r.Path) {
		return file, err
	}
	if err == nil {
		_ = file.Close() // it was only read
	}
	if r.Retired == "" {
		return nil, fmt.Errorf("%s was replaced while it was read; try again: %w", r.Path, syscall.ESTALE)
	}
	return r.openMemberIn(r.Retired, number)
}

func (r *Reader) openMemberIn(dir string, number int64) (disk.File, error) {
	r.namesMu.Lock()
	defer r.namesMu.Unlock()
	file, err := disk.Open(filepath.Join(dir, cmp.Or(r.names[number], MemberName(number, "", r.extension))))
	if !errors.Is(err, fs.ErrNotExist) || r.names != nil && dir != r.Retired {
		return file, err
	}
	if r.names, _, err = listMembers(dir, r.extension); err != nil {
		return nil, err
	}
	if r.names[number] == "" {
		return nil, fs.ErrNotExist
	}
	return disk.Open(filepath.Join(dir, r.names[number]))
}
