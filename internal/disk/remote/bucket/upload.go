package bucket

import (
	"bytes"
	"io"
	"sync"
)

// upload is a request's body. The HTTP client may go on reading it after an early
// answer, so finish cuts it off before the caller reuses the bytes.
type upload struct {
	mu    sync.Mutex
	rest  *bytes.Reader
	try   *attempt
	meter *meter
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.rest == nil {
		return 0, io.ErrClosedPipe
	}
	n, err := u.rest.Read(p)
	u.meter.sent.Add(int64(n))
	u.try.stir()
	return n, err
}

func (u *upload) finish() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.rest = nil
}
