package cli

import (
	"bufio"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// JSONFlag adds --json, which [Output.JSON] then reports.
func JSONFlag(cmd *cobra.Command) { cmd.Flags().Bool("json", false, "print JSON") }

// NullFlag adds -0, which [Output.Name] then honours.
func NullFlag(cmd *cobra.Command) {
	cmd.Flags().BoolP("null", "0", false, "end each name with NUL instead of a newline")
}

// DryRunFlag adds --dry-run.
func DryRunFlag(cmd *cobra.Command, dryRun *bool) {
	cmd.Flags().BoolVarP(dryRun, "dry-run", "n", false, "say what would be done, and change nothing")
}

// Output is a command's buffered standard output, for one goroutine. [Run]
// flushes it, and reports a write that failed at any time.
type Output struct {
	*bufio.Writer
	// JSON is set by --json.
	JSON bool
	// Terminal is set when a person is reading.
	Terminal bool
	null     bool

	messageMu        sync.Mutex
	messages         io.Writer // standard error, or the progress bar that is drawn on it
	messagesTerminal bool
}

type outputKey struct{}

func newOutput(results, messages io.Writer) *Output {
	return &Output{
		Writer: bufio.NewWriterSize(results, 64<<10), Terminal: isTerminal(results),
		messages: messages, messagesTerminal: isTerminal(messages),
	}
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func outputOf(cmd *cobra.Command) *Output { return cmd.Context().Value(outputKey{}).(*Output) }

// Out returns the output of a running command.
func Out(cmd *cobra.Command) *Output {
	out := outputOf(cmd)
	out.JSON, _ = cmd.Flags().GetBool("json") // false for a command without the flag
	out.null, _ = cmd.Flags().GetBool("null")
	return out
}

// Printf is for short results. A long listing uses methods that return an error,
// so that it stops when its reader has gone.
func (o *Output) Printf(format string, args ...any) { fmt.Fprintf(o, format, args...) }

// Encode prints a value as one line of JSON.
func (o *Output) Encode(value any) error {
	encoder := json.NewEncoder(o)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// HexUnlessText fills the JSON field that stands beside a name and ends in "_hex":
// the name's exact bytes if it is not UTF-8, which a JSON string cannot hold.
func HexUnlessText(name string) string {
	if utf8.ValidString(name) {
		return ""
	}
	return hex.EncodeToString([]byte(name))
}

// Name prints a name and ends the line, or with -0 adds a NUL.
func (o *Output) Name(name string) error {
	end := byte('\n')
	if o.null {
		end = 0
	}
	if _, err := o.WriteString(o.Safe(name)); err != nil {
		return err
	}
	return o.WriteByte(end)
}

// Safe escapes text for a terminal, and leaves it as it is for a pipe.
func (o *Output) Safe(text string) string {
	if o.Terminal {
		return Escape(text)
	}
	return text
}

// Escape writes control characters and bytes that are not UTF-8 as Go does, so
// that a name cannot steer a terminal.
func Escape(text string) string {
	var escaped strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 || unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			quoted := strconv.QuoteToASCII(text[:size])
			escaped.WriteString(quoted[1 : len(quoted)-1])
		} else {
			escaped.WriteString(text[:size])
		}
		text = text[size:]
	}
	return escaped.String()
}

// Warnf prints a message on standard error, above any progress bar. Any
// goroutine may call it.
func Warnf(cmd *cobra.Command, format string, args ...any) {
	outputOf(cmd).message(cmd.Root().Name(), fmt.Sprintf(format, args...))
}

func (o *Output) message(program, text string) {
	o.messageMu.Lock()
	defer o.messageMu.Unlock()
	for line := range strings.SplitSeq(strings.TrimRight(text, "\n"), "\n") {
		if o.messagesTerminal {
			line = Escape(line)
		}
		fmt.Fprintf(o.messages, "%s: %s\n", program, line)
	}
}

func (o *Output) swapMessages(to io.Writer) (previous io.Writer) {
	o.messageMu.Lock()
	defer o.messageMu.Unlock()
	previous, o.messages = o.messages, to
	return previous
}
