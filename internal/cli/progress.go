package cli

import (
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
)

// Progress is a bar that counts bytes, with their rate and the time left. It
// shows only on a terminal, and only once the work has proved long. Its methods
// are cheap and may be called concurrently.
type Progress struct {
	done, total atomic.Int64
	stop        func() // nil in a pipe
}

const (
	progressDelay   = 300 * time.Millisecond
	progressRefresh = 150 * time.Millisecond
)

// NewProgress starts a bar. Close it before printing results.
func NewProgress(cmd *cobra.Command, label string) *Progress {
	p, out := &Progress{}, outputOf(cmd)
	if !out.messagesTerminal {
		return p
	}
	closing, closed := make(chan struct{}), make(chan struct{})
	p.stop = sync.OnceFunc(func() { close(closing); <-closed })
	go func() {
		defer close(closed)
		select {
		case <-closing:
		case <-time.After(progressDelay):
			p.draw(out, cmd.ErrOrStderr(), label, closing)
		}
	}()
	return p
}

// NewOutputProgress is for work that only prints. Its bar shows if that goes to
// a file, since a terminal or a pager needs the screen.
func NewOutputProgress(cmd *cobra.Command, label string) *Progress {
	if file, ok := cmd.OutOrStdout().(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return NewProgress(cmd, label)
		}
	}
	return &Progress{}
}

func (p *Progress) draw(out *Output, terminal io.Writer, label string, closing <-chan struct{}) {
	start := time.Now().Add(-progressDelay)
	bars := mpb.New(mpb.WithOutput(terminal), mpb.WithRefreshRate(progressRefresh))
	bar := bars.AddBar(0, mpb.PrependDecorators(decor.Name(label+" ")),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string {
			return progressText(p.done.Load(), p.total.Load(), time.Since(start))
		})))
	previous := out.swapMessages(bars)
	ticker := time.NewTicker(progressRefresh)
	defer ticker.Stop()
	for {
		total := p.total.Load()
		bar.SetTotal(total, false)
		bar.SetCurrent(min(p.done.Load(), total))
		select {
		case <-ticker.C:
		case <-closing:
			out.swapMessages(previous)
			bar.Abort(true)
			bars.Wait()
			return
		}
	}
}

func progressText(done, total int64, elapsed time.Duration) string {
	rate := float64(done) / elapsed.Seconds()
	speed := ", " + FormatSize(int64(rate)) + "/s"
	if done == 0 || total < done {
		return FormatSize(done) + speed
	}
	left := time.Duration(float64(total-done) / rate * float64(time.Second))
	return FormatSize(done) + " of " + FormatSize(total) + speed + ", " + left.Round(time.Second).String() + " left"
}

// Shown reports whether anyone can see the bar, and so whether a total is worth
// working out.
func (p *Progress) Shown() bool { return p.stop != nil }

// Set gives the bytes done and their total, 0 if unknown. It fits maint.Options.Progress.
func (p *Progress) Set(done, total int64) {
	p.done.Store(done)
	p.total.Store(total)
}

// Add counts more bytes as done.
func (p *Progress) Add(done int64) { p.done.Add(done) }

// AddTotal counts more bytes as to be done.
func (p *Progress) AddTotal(total int64) { p.total.Add(total) }

// Close removes the bar. It may be called twice.
func (p *Progress) Close() {
	if p.stop != nil {
		p.stop()
	}
}

// Reader counts what is read from source as done.
func (p *Progress) Reader(source io.Reader) io.Reader { return countingReader{source, p} }

type countingReader struct {
	source   io.Reader
	progress *Progress
}

func (r countingReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	r.progress.Add(int64(n))
	return n, err
}

// Writer counts what is written to sink as done.
func (p *Progress) Writer(sink io.Writer) io.Writer { return countingWriter{sink, p} }

type countingWriter struct {
	sink     io.Writer
	progress *Progress
}

func (w countingWriter) Write(p []byte) (int, error) {
	n, err := w.sink.Write(p)
	w.progress.Add(int64(n))
	return n, err
}
