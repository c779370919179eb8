package s3test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

// Fault is what the proxy does to one request.
type Fault int

// The faults.
const (
	None Fault = iota
	// Throttle answers 503 SlowDown.
	Throttle
	// Break answers 500 InternalError.
	Break
	// Drop closes the connection without passing the request on.
	Drop
	// LoseAnswer passes the request on, and closes the connection.
	LoseAnswer
	// Hang answers nothing until the client gives up.
	Hang
	// Cut closes the connection halfway through the answer's body.
	Cut
	// Flip changes a bit in the request's body or, if it has none, in the answer's.
	Flip
	// Unconditional answers 200 where a condition fails, as a server does that ignores them.
	Unconditional
)

// Proxy stands between clients and a server of its own.
type Proxy struct {
	*Server
	// URL is the proxy's, and Home the clients' scratch home directory.
	URL, Home string
	// Requests counts what arrives; Sent and Received count the bytes of bodies as clients see them.
	Requests, Sent, Received atomic.Int64

	decide    atomic.Pointer[func(*http.Request) Fault]
	transport http.Transport
}

// Start runs a server and its proxy until the test ends.
func Start(t testing.TB) *Proxy {
	t.Helper()
	if _, err := Find(); err != nil {
		testkit.Lacking(t, "%v", err)
	}
	server, err := Launch(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Stop)
	p := &Proxy{Server: server, Home: t.TempDir(), transport: http.Transport{DisableCompression: true}}
	front := httptest.NewServer(p)
	t.Cleanup(func() {
		front.CloseClientConnections()
		front.Close()
		p.transport.CloseIdleConnections()
	})
	p.URL = front.URL
	return p
}

// Env is the environment of a client process.
func (p *Proxy) Env() []string { return append(os.Environ(), Environment(p.URL, p.Home)...) }

// Use makes this process a client until the test ends.
func (p *Proxy) Use(t testing.TB) {
	for _, variable := range Environment(p.URL, p.Home) {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
}

// Place returns the URL of a prefix, and the directory in which the server keeps it.
func (p *Proxy) Place(prefix string) (url, dir string) {
	return "s3://" + Bucket + "/" + prefix, filepath.Join(p.Root, prefix)
}

// Inject has decide choose each request's fault from now on, concurrently. Nil ends the faults.
func (p *Proxy) Inject(decide func(*http.Request) Fault) { p.decide.Store(&decide) }

// Always is a decision for [Proxy.Inject].
func Always(fault Fault) func(*http.Request) Fault {
	return func(*http.Request) Fault { return fault }
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.Requests.Add(1)
	body, err := io.ReadAll(r.Body)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	p.Sent.Add(int64(len(body)))
	fault := None
	if decide := p.decide.Load(); decide != nil && *decide != nil {
		fault = (*decide)(r)
	}
	switch fault {
	case Throttle:
		refuse(w, http.StatusServiceUnavailable, "SlowDown")
	case Break:
		refuse(w, http.StatusInternalServerError, "InternalError")
	case Hang:
		<-r.Context().Done()
	case Drop:
		panic(http.ErrAbortHandler)
	default:
		p.forward(w, r, body, fault)
	}
}

func refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>injected</Message></Error>", code)
}

func (p *Proxy) forward(w http.ResponseWriter, r *http.Request, body []byte, fault Fault) {
	if fault == Flip && len(body) > 0 {
		body[len(body)/2] ^= 1
		fault = None
	}
	onward, err := http.NewRequest(r.Method, p.Server.URL+r.RequestURI, bytes.NewReader(body))
	if err != nil {
		panic(err)
	}
	onward.Header, onward.Host = r.Header, r.Host // both are signed
	answer, err := p.transport.RoundTrip(onward)
	if err == nil {
		body, err = io.ReadAll(answer.Body)
		answer.Body.Close()
	}
	if err != nil || fault == LoseAnswer {
		panic(http.ErrAbortHandler)
	}
	if fault == Unconditional && answer.StatusCode == http.StatusPreconditionFailed {
		return
	}
	for name, values := range answer.Header {
		w.Header()[name] = values
	}
	w.WriteHeader(answer.StatusCode)
	if fault == Flip && len(body) > 0 && r.URL.RawQuery == "" && answer.StatusCode < 300 {
		body[len(body)/2] ^= 1
	} else if fault == Cut {
		body = body[:len(body)/2]
	}
	p.Received.Add(int64(len(body)))
	_, _ = w.Write(body) // the client may have gone
	if fault == Cut {
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}
}
