package bucket

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
)

const (
	firstBackOff   = 50 * time.Millisecond
	longestBackOff = 2 * time.Second
	// A server that has never answered is more likely misnamed than down.
	firstContact = time.Second
	// longestSilence is when a request that brings nothing is sent again.
	longestSilence = 8 * time.Second
	// shortestSilence is the chance that a request gets when the outage has already run its time.
	shortestSilence = 2 * time.Second
)

var errSilent = errors.New("the server does not answer")

// health is shared by all requests, so that those queued behind one that waited
// out an outage do not each wait it out again.
type health struct {
	mu           sync.Mutex
	answered     bool
	failingSince time.Time
	lastFailure  time.Time
}

func (h *health) record(answered, failed bool, began time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.answered = h.answered || answered
	if !failed {
		h.failingSince = time.Time{}
		return
	}
	if h.failingSince.IsZero() || began.Sub(h.lastFailure) > 2*longestBackOff {
		h.failingSince = began
	}
	h.lastFailure = time.Now()
}

// patience is how much longer to try a request that has made no headway since the time.
func (h *health) patience(since time.Time, outage time.Duration) (left time.Duration, answered bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.failingSince.IsZero() && h.failingSince.Before(since) && time.Since(h.lastFailure) <= 2*longestBackOff {
		since = h.failingSince
	}
	return outage - time.Since(since), h.answered
}

// attempt is one try of a request. It is cancelled when no bytes move for a while.
type attempt struct {
	ctx      context.Context
	watchdog *time.Timer
	silence  time.Duration
	// headway is when bytes arrived that no later try has to fetch again.
	headway atomic.Pointer[time.Time]
}

func (a *attempt) stir() { a.watchdog.Reset(a.silence) }

func (a *attempt) advance() {
	a.stir()
	a.headway.Store(new(time.Now()))
}

// retry runs a request until it succeeds, fails for good, or the outage time is up.
func (s *s3) retry(ctx context.Context, key string, upload bool, request func(*attempt) error) error {
	since := time.Now()
	for pause := firstBackOff; ; pause = min(2*pause, longestBackOff) {
		left, _ := s.health.patience(since, s.outage)
		silence := max(left, min(s.outage, shortestSilence))
		if !upload { // an upload falls silent while the system's buffers drain
			silence = min(silence, longestSilence)
		}
		began := time.Now()
		headway, err := s.try(ctx, silence, request)
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		if headway != nil {
			s.health.record(true, false, began)
			since, began, pause = *headway, *headway, firstBackOff
		}
		passing, answered := classify(err)
		s.health.record(answered, passing, began)
		if !passing {
			return s.explain(key, err)
		}
		left, answered = s.health.patience(since, s.outage)
		if !answered && (left <= 0 || time.Since(since) >= firstContact) {
			return fmt.Errorf("%s: cannot reach %s: %s; check AWS_ENDPOINT_URL and the network", s.name(key), s.endpoint, cause(err))
		}
		if left <= 0 {
			return fmt.Errorf("%s: %w: gave up after %v: %s", s.name(key), ErrOutage, s.outage, cause(err))
		}
		if err := Sleep(ctx, min(left, pause/2+rand.N(pause/2))); err != nil {
			return err
		}
	}
}

func (s *s3) try(ctx context.Context, silence time.Duration, request func(*attempt) error) (headway *time.Time, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	try := &attempt{ctx: ctx, silence: silence, watchdog: time.AfterFunc(silence, func() { cancel(errSilent) })}
	defer try.watchdog.Stop()
	if err = request(try); err != nil && errors.Is(context.Cause(ctx), errSilent) {
		err = errSilent
	}
	return try.headway.Load(), err
}

// final is an error that trying again cannot cure.
type final struct{ error }

func (f final) Unwrap() error { return f.error }

// classify says whether an error may pass, and whether it came from the server.
func classify(err error) (passing, answered bool) {
	if _, isFinal := errors.AsType[final](err); isFinal || err == nil {
		return false, true
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted || errors.Is(err, http.ErrSchemeMismatch) {
		return false, false
	}
	answer, ok := errors.AsType[minio.ErrorResponse](err)
	if !ok {
		return true, false
	}
	switch answer.Code {
	case "SlowDown", "RequestTimeout", "InternalError", "ConditionalRequestConflict", "OperationAborted",
		"BadDigest", "XAmzContentSHA256Mismatch", "IncompleteBody":
		return true, true
	}
	status := answer.StatusCode
	return status >= 500 && status != http.StatusNotImplemented ||
		status == http.StatusTooManyRequests || status == http.StatusRequestTimeout, true
}

// explain turns the server's last word into one of this package's errors, or names the remedy.
func (s *s3) explain(key string, err error) error {
	if err == nil {
		return nil
	}
	answer, ok := errors.AsType[minio.ErrorResponse](err)
	remedy := ""
	switch {
	case !ok:
		return fmt.Errorf("%s: %w", s.name(key), err)
	case answer.Code == minio.NoSuchBucket:
		return fmt.Errorf("%s: the bucket %s does not exist at %s; create it, or check its name", s.name(key), s.bucket, s.endpoint)
	case answer.Code == minio.NoSuchKey: // some servers answer an unknown access key with 404 too
		return fmt.Errorf("%s: %w", s.name(key), ErrMissing)
	case answer.StatusCode == http.StatusNotModified:
		return ErrUnchanged
	case answer.StatusCode == http.StatusPreconditionFailed:
		return fmt.Errorf("%s: %w", s.name(key), ErrChanged)
	case answer.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		return fmt.Errorf("%s: %w", s.name(key), ErrShort)
	case answer.Code == "RequestTimeTooSkewed":
		remedy = "; set this machine's clock"
	case answer.Code == minio.AuthorizationHeaderMalformed, answer.StatusCode == http.StatusMovedPermanently:
		remedy = "; check AWS_REGION"
	case answer.StatusCode == http.StatusForbidden && s.anonymous:
		remedy = "; no credentials were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or pass --instance-role"
	case answer.StatusCode == http.StatusForbidden, answer.StatusCode == http.StatusUnauthorized, answer.StatusCode == http.StatusNotFound:
		remedy = "; check the credentials (AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE) and what they may do in the bucket"
	}
	return fmt.Errorf("%s: %s refused: %s%s", s.name(key), s.endpoint, cause(err), remedy)
}

// cause gives an answer's code and not its message, in which servers quote the access key.
func cause(err error) string {
	if answer, ok := errors.AsType[minio.ErrorResponse](err); ok {
		return fmt.Sprintf("%.64s (HTTP %d)", answer.Code, answer.StatusCode)
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return failed.Err.Error()
	}
	return err.Error()
}

// Sleep waits for the time to pass, or returns the error of ctx.
func Sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(pause):
		return nil
	}
}
