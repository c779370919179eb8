package tree

import (
	"io/fs"
	"strings"
	"syscall"
)

const (
	maxSymlinks = 40
	maxTarget   = 4096
)

// Resolve returns the file at a slash-separated path from the root, following
// symbolic links. It never leaves the tree: an absolute link starts again at the
// root, and ".." at the root stays there. Errors are [*fs.PathError].
func Resolve(t Tree, path string) (Attr, error) { return resolve(t, path, true) }

// ResolveLink is like [Resolve], but returns a symbolic link at the end of the
// path instead of following it.
func ResolveLink(t Tree, path string) (Attr, error) { return resolve(t, path, false) }

func resolve(t Tree, path string, followLast bool) (Attr, error) {
	fail := func(err error) (Attr, error) { return Attr{}, &fs.PathError{Op: "stat", Path: path, Err: err} }
	root, err := t.Stat(Root)
	if err != nil {
		return fail(err)
	}
	trail, links := []Attr{root}, 0
	for rest, more := path, true; more; {
		var name string
		name, rest, more = strings.Cut(rest, "/")
		dir := trail[len(trail)-1]
		switch {
		case !dir.Mode.IsDir():
			return fail(syscall.ENOTDIR)
		case name == "" || name == ".":
			continue
		case name == "..":
			trail = trail[:max(1, len(trail)-1)]
			continue
		case len(name) > MaxName:
			return fail(syscall.ENAMETOOLONG)
		}
		attr, err := t.Lookup(dir.ID, name)
		if err != nil {
			return fail(err)
		}
		if attr.Mode.Type() != fs.ModeSymlink || !more && !followLast {
			trail = append(trail, attr)
			continue
		}
		if links++; links > maxSymlinks {
			return fail(syscall.ELOOP)
		}
		target, err := ReadLink(t, attr)
		if err != nil {
			return fail(err)
		}
		if strings.HasPrefix(target, "/") {
			trail = trail[:1]
		}
		if more {
			target += "/" + rest
		}
		rest, more = target, true
	}
	return trail[len(trail)-1], nil
}

// ReadLink returns the target of a symbolic link.
func ReadLink(t Tree, link Attr) (string, error) {
	if link.Mode.Type() != fs.ModeSymlink {
		return "", syscall.EINVAL
	}
	if link.Size < 0 || link.Size > maxTarget {
		return "", syscall.ENAMETOOLONG
	}
	target := make([]byte, link.Size)
	n, err := t.ReadAt(link.ID, target, 0)
	return string(target[:n]), err
}
