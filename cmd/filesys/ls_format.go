package main

import (
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"time"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/timespec"
	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

type listedFile struct {
	Path      string  `json:"path"`
	PathHex   string  `json:"path_hex,omitempty"`
	Name      string  `json:"name"`
	Type      string  `json:"type"`
	Mode      string  `json:"mode"`
	Inode     tree.ID `json:"inode"`
	Links     uint32  `json:"links"`
	UID       uint32  `json:"uid"`
	GID       uint32  `json:"gid"`
	Size      int64   `json:"size"`
	Mtime     string  `json:"mtime"`
	Stamp     string  `json:"stamp,omitempty"`
	Target    string  `json:"target,omitempty"`
	TargetHex string  `json:"target_hex,omitempty"`
}

func (l *lister) print(shown, fromRoot string, attr tree.Attr) error {
	if !l.long && !l.out.JSON {
		return l.out.Name(shown)
	}
	var target, stamp string
	if attr.Mode.Type() == fs.ModeSymlink {
		var err error
		if target, err = tree.ReadLink(l.tree, attr); err != nil {
			l.unreadable++
			cli.Warnf(l.cmd, "%s: %v", fromRoot, err)
		}
	}
	if !attr.Stamp.IsZero() {
		stamp = timespec.Format(attr.Stamp)
	}
	if l.out.JSON {
		file := listedFile{
			Path: fromRoot, PathHex: cli.HexUnlessText(fromRoot), Name: path.Base(fromRoot), Type: typeName(attr.Mode),
			Mode: fmt.Sprintf("%04o", unixmode.To(attr.Mode)&0o7777), Inode: attr.ID, Links: attr.Links,
			UID: attr.UID, GID: attr.GID, Size: attr.Size, Mtime: timespec.Format(attr.Mtime), Stamp: stamp, Target: target,
			TargetHex: cli.HexUnlessText(target),
		}
		return l.out.Encode(file)
	}
	size := strconv.FormatInt(attr.Size, 10)
	if l.human {
		size = cli.FormatSize(attr.Size)
	}
	l.out.Printf("%s %2d %5d %5d %10s %s ", modeText(attr.Mode), attr.Links, attr.UID, attr.GID, size, attr.Mtime.UTC().Format(time.RFC3339))
	if l.stamps {
		if stamp == "" {
			stamp = "-"
		}
		l.out.Printf("%-30s ", stamp)
	}
	if target != "" {
		shown += " -> " + target
	}
	return l.out.Name(shown)
}

var fileTypes = map[fs.FileMode]struct {
	name   string
	letter byte
}{
	0:                                 {"file", '-'},
	fs.ModeDir:                        {"directory", 'd'},
	fs.ModeSymlink:                    {"symlink", 'l'},
	fs.ModeNamedPipe:                  {"fifo", 'p'},
	fs.ModeSocket:                     {"socket", 's'},
	fs.ModeDevice:                     {"block_device", 'b'},
	fs.ModeDevice | fs.ModeCharDevice: {"char_device", 'c'},
}

func typeName(mode fs.FileMode) string { return fileTypes[mode.Type()].name }

// modeText spells a mode as ls(1) does, which FileMode.String does not.
func modeText(mode fs.FileMode) string {
	text := []byte(mode.Perm().String())
	text[0] = fileTypes[mode.Type()].letter
	mark := func(bit fs.FileMode, at int, executable, plain byte) {
		if mode&bit != 0 && text[at] == 'x' {
			text[at] = executable
		} else if mode&bit != 0 {
			text[at] = plain
		}
	}
	mark(fs.ModeSetuid, 3, 's', 'S')
	mark(fs.ModeSetgid, 6, 's', 'S')
	mark(fs.ModeSticky, 9, 't', 'T')
	return string(text)
}
