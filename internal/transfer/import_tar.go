package transfer

import (
	"archive/tar"
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

const (
	tarBlock    = 512
	xattrRecord = "SCHILY.xattr."
	// maxTarPath bounds how deep one entry can lead.
	maxTarPath = 64 << 10
)

// A record's key ends at "=", so GNU tar spells that sign, and "%", in hex.
var (
	escapeXattr   = strings.NewReplacer("%", "%25", "=", "%3D")
	unescapeXattr = strings.NewReplacer("%25", "%", "%3D", "=")
)

type countedReader struct {
	io.Reader
	count func(int64)
}

func (r countedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count(int64(n))
	return n, err
}

func (j *job) readTar(p *pipe, name string, source io.Reader) error {
	plain, err := decompress(bufio.NewReaderSize(countedReader{source, j.advance}, 128<<10))
	if err != nil {
		return describe(name, err)
	}
	defer plain.Close()
	var position int64
	archive := tar.NewReader(countedReader{plain, func(n int64) { position += n }})
	for last := ""; ; {
		entriesEnd := position
		header, err := archive.Next()
		if err == nil || errors.Is(err, tar.ErrInsecurePath) {
			last, err = header.Name, sendTarEntry(p, header, archive)
		} else if errors.Is(err, io.EOF) && position-entriesEnd < tarBlock {
			err = io.ErrUnexpectedEOF // the end marker is missing
		} else if errors.Is(err, io.EOF) {
			// A compressed stream's checksum comes last.
			if _, err = io.Copy(io.Discard, plain); err == nil {
				return nil
			}
		}
		switch {
		case err == nil:
		case p.ctx.Err() != nil:
			return p.ctx.Err()
		case entriesEnd == 0 && last == "" && (errors.Is(err, tar.ErrHeader) || errors.Is(err, io.ErrUnexpectedEOF)):
			return fmt.Errorf("%s is neither a directory nor a tar file; to store one file, use: filesys put STORE PATH FILE", name)
		default:
			return fmt.Errorf("%s is damaged or cut short at or after %.1024q: %w; the entries before that were imported", name, last, err)
		}
	}
}

func decompress(source *bufio.Reader) (io.ReadCloser, error) {
	start, _ := source.Peek(10) // an error comes back with the next read
	switch {
	case bytes.HasPrefix(start, []byte("\x1f\x8b\x08")):
		return gzip.NewReader(source)
	case bytes.HasPrefix(start, []byte("\x28\xb5\x2f\xfd")):
		decoder, err := zstd.NewReader(source, zstd.WithDecoderMaxWindow(128<<20))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	case bytes.HasPrefix(start, []byte("BZh")) && bytes.HasSuffix(start, []byte("1AY&SY")):
		return io.NopCloser(bzip2.NewReader(source)), nil
	case bytes.HasPrefix(start, []byte("\xfd7zXZ\x00")):
		return nil, errors.New("xz is not supported; use: xz -dc FILE | filesys import STORE -")
	case bytes.HasPrefix(start, []byte("PK\x03\x04")):
		return nil, errors.New("zip is not supported; unpack it and import the directory")
	}
	return io.NopCloser(source), nil
}

var zeros [batchBytes]byte

func sendTarEntry(p *pipe, header *tar.Header, archive io.Reader) error {
	if header.Typeflag == tar.TypeXGlobalHeader || header.Typeflag == 'V' {
		return nil // comments and volume labels
	}
	piece := itemOf(header)
	if piece.flaw != nil || piece.linkTo != "" || !piece.file.Mode.IsRegular() {
		if _, err := io.Copy(io.Discard, archive); err != nil {
			return err
		}
		return p.send(&piece)
	}
	for left := header.Size; ; {
		room, err := p.room(left)
		if err != nil {
			return err
		}
		if _, err := io.ReadFull(archive, room); err != nil {
			return err
		}
		left -= int64(len(room))
		// Package tar hands a sparse file's holes over as zeros.
		if len(room) >= minPiece && bytes.Equal(room, zeros[:len(room)]) {
			piece.hole, room = piece.hole+int64(len(room)), nil
			if left > 0 && p.ctx.Err() == nil {
				continue
			}
		}
		piece.data, piece.more = room, left > 0
		if err := errors.Join(p.ctx.Err(), p.send(&piece)); err != nil || left == 0 {
			return err
		}
		piece = item{}
	}
}

func itemOf(header *tar.Header) item {
	refuse := func(err error) item { return item{path: header.Name, flaw: err} }
	path, err := tarPath(header.Name)
	if err != nil {
		return refuse(err)
	}
	if uint64(header.Uid) > math.MaxUint32 || uint64(header.Gid) > math.MaxUint32 {
		return refuse(errors.New("its owner or group does not fit in 32 bits"))
	}
	it := item{path: path, file: tree.NewFile{
		Mode: unixmode.From(uint32(header.Mode) & 0o7777), UID: uint32(header.Uid), GID: uint32(header.Gid),
		Atime: header.AccessTime, Mtime: header.ModTime,
	}}
	if it.file.Atime.IsZero() {
		it.file.Atime = it.file.Mtime
	}
	switch header.Typeflag {
	case tar.TypeReg, tar.TypeCont, tar.TypeGNUSparse:
	case tar.TypeDir, 'D': // 'D' is a directory in an incremental GNU tar
		it.file.Mode |= fs.ModeDir
	case tar.TypeFifo:
		it.file.Mode |= fs.ModeNamedPipe
	case tar.TypeSymlink:
		if header.Linkname == "" || len(header.Linkname) >= unix.PathMax {
			return refuse(errors.New("a symbolic link's target must have 1 to 4095 bytes"))
		}
		it.file.Mode, it.file.Target = fs.ModeSymlink|fs.ModePerm, header.Linkname
	case tar.TypeLink:
		if it.linkTo, err = tarPath(header.Linkname); err != nil || it.linkTo == "" {
			return refuse(fmt.Errorf("a hard link cannot lead to %.1024q", header.Linkname))
		}
	case tar.TypeChar, tar.TypeBlock:
		if uint64(header.Devmajor) >= 1<<12 || uint64(header.Devminor) >= 1<<20 {
			return refuse(errors.New("its device number is too large for Linux"))
		}
		it.file.Device = uint32(unix.Mkdev(uint32(header.Devmajor), uint32(header.Devminor)))
		if it.file.Mode |= fs.ModeDevice; header.Typeflag == tar.TypeChar {
			it.file.Mode |= fs.ModeCharDevice
		}
	default:
		return refuse(fmt.Errorf("tar entries of type %q are not supported", header.Typeflag))
	}
	if path == "" && !it.file.Mode.IsDir() {
		return refuse(errors.New("a file needs a name"))
	}
	for _, key := range slices.Sorted(maps.Keys(header.PAXRecords)) {
		if name, ok := strings.CutPrefix(key, xattrRecord); ok {
			it.xattrs = append(it.xattrs, xattr{unescapeXattr.Replace(name), []byte(header.PAXRecords[key])})
		}
	}
	return it
}

// tarPath makes a name relative, as tar does, and refuses one that climbs.
func tarPath(name string) (string, error) {
	if len(name) > maxTarPath {
		return "", fmt.Errorf("%w (a path in a tar may have 64 KiB)", unix.ENAMETOOLONG)
	}
	parts := slices.DeleteFunc(strings.Split(name, "/"), func(part string) bool { return part == "" || part == "." })
	if slices.Contains(parts, "..") {
		return "", errors.New(`a path with ".." could lead outside the store`)
	}
	return strings.Join(parts, "/"), nil
}
