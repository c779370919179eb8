package transfer

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/seqfs/seqfs/internal/unixmode"
	"github.com/seqfs/seqfs/tree"
)

const (
	// tarLookAhead is how much of a file is read before its header is written. Damage
	// within it costs only that file; past it, the stream cannot go on without lying.
	tarLookAhead = 8 << 20
	// maxSpans keeps a map of holes within the 1 MiB that package tar reads back.
	maxSpans = 24_000
)

type tarWriter struct {
	*exporter
	out    io.Writer
	header bytes.Buffer
}

// ExportTar writes a tree as a POSIX (pax) tar, with holes as GNU tar writes them.
func ExportTar(ctx context.Context, t tree.Tree, out io.Writer, options ExportOptions) (Summary, error) {
	e, err := newExporter(ctx, t, options, tarLookAhead)
	if err != nil {
		return Summary{}, err
	}
	w := tarWriter{exporter: e, out: out}
	if err := e.walk(w.write); err != nil {
		return e.summary, err
	}
	_, err = out.Write(zeros[:2*tarBlock])
	return e.summary, err
}

func (w *tarWriter) write(file *exported) error {
	header := &tar.Header{
		Format: tar.FormatPAX, Name: file.path, Mode: int64(unixmode.To(file.Mode) & 0o7777),
		Uid: int(file.UID), Gid: int(file.GID), ModTime: file.Mtime, PAXRecords: map[string]string{},
	}
	if !file.Atime.Equal(file.Mtime) {
		header.AccessTime = file.Atime
	}
	for _, x := range file.xattrs {
		header.PAXRecords[xattrRecord+escapeXattr.Replace(x.name)] = string(x.value)
	}
	switch kind := file.Mode.Type(); {
	case kind == fs.ModeSocket:
		w.Warn(describe(file.path, errors.New("passed over: a tar cannot hold a socket")))
		return errLeftOut
	case file.linkTo != "":
		header.Typeflag, header.Linkname = tar.TypeLink, file.linkTo
	case kind == fs.ModeDir:
		header.Typeflag, header.Name = tar.TypeDir, file.path+"/"
	case kind == fs.ModeSymlink:
		header.Typeflag, header.Linkname = tar.TypeSymlink, file.target
	case kind == fs.ModeNamedPipe:
		header.Typeflag = tar.TypeFifo
	case kind&fs.ModeDevice != 0:
		if header.Typeflag = tar.TypeBlock; kind&fs.ModeCharDevice != 0 {
			header.Typeflag = tar.TypeChar
		}
		header.Devmajor, header.Devminor = int64(unix.Major(uint64(file.Device))), int64(unix.Minor(uint64(file.Device)))
	default:
		header.Typeflag = tar.TypeReg
		return w.writeRegular(header, file)
	}
	if err := w.encode(header); err != nil {
		return err
	}
	_, err := w.header.WriteTo(w.out)
	return err
}

// encode leaves an entry's header in w.header, to be written once its contents prove readable.
func (w *tarWriter) encode(header *tar.Header) error {
	w.header.Reset()
	if err := tar.NewWriter(&w.header).WriteHeader(header); err != nil {
		return entryError{err}
	}
	return nil
}

func (w *tarWriter) writeRegular(header *tar.Header, file *exported) error {
	var spans []span
	err := w.eachSpan(file, func(run span) error {
		// GNU tar reads each run of data from whole blocks.
		run = span{run.start &^ (tarBlock - 1), run.end + min(padding(run.end), file.Size-run.end)}
		if last := len(spans) - 1; last >= 0 && (spans[last].end >= run.start || last == maxSpans) {
			spans[last].end = run.end
		} else {
			spans = append(spans, run)
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, run := range spans {
		header.Size += run.end - run.start
	}
	end := padding(header.Size)
	if header.Size == file.Size {
		err = w.encode(header)
	} else {
		err = w.encodeSparse(header, spans, file.Size)
	}
	if err != nil {
		return err
	}
	for _, run := range spans {
		err := w.copySpan(file.ID, run, func(data []byte, _ int64) error { return w.emit(data) })
		if spoilt := (entryError{}); errors.As(err, &spoilt) && w.header.Len() == 0 {
			return fmt.Errorf("%w; the tar stream ends here, but an export to a directory would pass over this file", spoilt.error)
		} else if err != nil {
			return err
		}
	}
	return w.emit(zeros[:end])
}

func (w *tarWriter) emit(data []byte) error {
	if _, err := w.header.WriteTo(w.out); err != nil {
		return err
	}
	_, err := w.out.Write(data)
	return err
}

func padding(size int64) int64 { return -size & (tarBlock - 1) }

// encodeSparse writes GNU's sparse format 1.0, where the contents start with a
// map of the data. Package tar drops its records, so they go in under another
// name of the same length and are renamed in the encoded bytes.
func (w *tarWriter) encodeSparse(header *tar.Header, spans []span, size int64) error {
	const alias, real = "GNU_sparse.", "GNU.sparse."
	dataMap := fmt.Appendf(nil, "%d\n", len(spans)+1)
	for _, run := range append(spans, span{size, size}) {
		dataMap = fmt.Appendf(dataMap, "%d\n%d\n", run.start, run.end-run.start)
	}
	dataMap = append(dataMap, zeros[:padding(int64(len(dataMap)))]...)
	for key, value := range map[string]string{"major": "1", "minor": "0", "name": header.Name, "realsize": strconv.FormatInt(size, 10)} {
		header.PAXRecords[alias+key] = value
	}
	dir, name := splitPath(header.Name)
	header.Name, header.Size = joinPath(dir, "GNUSparseFile.0/"+name), header.Size+int64(len(dataMap))
	if err := w.encode(header); err != nil {
		return err
	}
	// Each record is "LENGTH KEY=VALUE\n", and the aliases sort first.
	for records := w.header.Bytes()[tarBlock:]; ; {
		digits, key, _ := bytes.Cut(records, []byte(" "))
		length, err := strconv.Atoi(string(digits))
		if err != nil || !bytes.HasPrefix(key, []byte(alias)) {
			break
		}
		copy(key, real)
		records = records[length:]
	}
	w.header.Write(dataMap)
	return nil
}
