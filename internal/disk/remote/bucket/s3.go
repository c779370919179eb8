package bucket

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// removeBatch is the most keys that S3 takes in one DeleteObjects request.
const removeBatch = 1000

type s3 struct {
	meter
	client    *minio.Core
	transport *http.Transport
	endpoint  string
	bucket    string
	prefix    string
	anonymous bool
	outage    time.Duration
	health    health
}

func openS3(location string, options Options) (*s3, error) {
	name, prefix, err := splitURL(location)
	if err != nil {
		return nil, err
	}
	found, err := readSettings()
	if err != nil {
		return nil, err
	}
	keys, err := findCredentials(options.InstanceRole)
	if err != nil {
		return nil, err
	}
	s := &s3{
		endpoint: found.endpoint.Scheme + "://" + found.endpoint.Host,
		bucket:   name, prefix: prefix, anonymous: keys == nil, outage: options.Outage,
	}
	if s.transport, err = found.transport(); err != nil {
		return nil, err
	}
	s.client, err = minio.NewCore(found.endpoint.Host, &minio.Options{
		Creds: keys, Secure: found.endpoint.Scheme == "https", Region: found.region, Transport: s,
		MaxRetries: 1, // retry does it, by time and not by count
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w; check AWS_ENDPOINT_URL", s.endpoint, err)
	}
	return s, nil
}

// RoundTrip counts the client's requests.
func (s *s3) RoundTrip(request *http.Request) (*http.Response, error) {
	s.requests.Add(1)
	return s.transport.RoundTrip(request)
}

func (s *s3) Location() string       { return s.name("") }
func (s *s3) Close()                 { s.transport.CloseIdleConnections() }
func (s *s3) name(key string) string { return "s3://" + path.Join(s.bucket, s.prefix, key) }
func (s *s3) full(key string) string { return path.Join(s.prefix, key) }

func (s *s3) Load(ctx context.Context, key, known string, limit int64) (contents []byte, version string, err error) {
	err = s.retry(ctx, key, false, func(try *attempt) error {
		var options minio.GetObjectOptions
		if known != "" {
			_ = options.SetMatchETagExcept(known) // fails only on ""
		}
		body, info, _, err := s.client.GetObject(try.ctx, s.bucket, s.full(key), options)
		if err != nil {
			return err
		}
		defer body.Close()
		contents, err = io.ReadAll(io.LimitReader(body, limit+1))
		s.received.Add(int64(len(contents)))
		if int64(len(contents)) > limit {
			return final{ErrTooLarge}
		}
		version = info.ETag
		return err
	})
	return contents, version, err
}

func (s *s3) Stat(ctx context.Context, key string) (found Object, err error) {
	if s.full(key) == "" {
		return found, fmt.Errorf("%s: %w", s.name(key), ErrMissing)
	}
	err = s.retry(ctx, key, false, func(try *attempt) error {
		info, err := s.client.StatObject(try.ctx, s.bucket, s.full(key), minio.StatObjectOptions{})
		found = Object{Key: key, Size: info.Size, ModTime: info.LastModified, Version: info.ETag}
		return err
	})
	return found, err
}

// Read takes up a broken transfer where it stopped.
func (s *s3) Read(ctx context.Context, from Range, w io.Writer) error {
	buffer := make([]byte, min(from.Length, 64<<10))
	return s.retry(ctx, from.Key, false, func(try *attempt) error {
		var options minio.GetObjectOptions
		options.Set("Range", fmt.Sprintf("bytes=%d-%d", from.Offset, from.Offset+from.Length-1))
		if from.Version != "" {
			_ = options.SetMatchETag(from.Version) // fails only on ""
		}
		body, info, header, err := s.client.GetObject(try.ctx, s.bucket, s.full(from.Key), options)
		if err != nil {
			return err
		}
		defer body.Close()
		if from.Offset > 0 && !strings.HasPrefix(header.Get("Content-Range"), fmt.Sprintf("bytes %d-", from.Offset)) {
			return final{errors.New("the server does not serve the range asked for")}
		}
		if from.Version != "" && info.ETag != from.Version {
			return final{ErrChanged}
		}
		for from.Length > 0 && err == nil {
			var n int
			if n, err = body.Read(buffer[:min(from.Length, int64(len(buffer)))]); n == 0 {
				continue
			}
			if _, err := w.Write(buffer[:n]); err != nil {
				return final{err}
			}
			from.Offset, from.Length = from.Offset+int64(n), from.Length-int64(n)
			s.received.Add(int64(n))
			try.advance()
		}
		if from.Length == 0 {
			return nil
		} else if errors.Is(err, io.EOF) {
			return final{ErrShort}
		}
		return err
	})
}

func (s *s3) Put(ctx context.Context, key string, contents []byte) error {
	return s.put(ctx, key, contents, minio.PutObjectOptions{})
}

func (s *s3) Swap(ctx context.Context, key, version string, contents []byte) error {
	var options minio.PutObjectOptions
	if version == "" {
		options.SetMatchETagExcept("*")
	} else {
		options.SetMatchETag(version)
	}
	err := s.put(ctx, key, contents, options)
	if errors.Is(err, ErrMissing) { // S3's answer to If-Match on a deleted object
		return fmt.Errorf("%s: %w", s.name(key), ErrChanged)
	}
	return err
}

// put signs the body's SHA-256, so that the server refuses one damaged on the way.
func (s *s3) put(ctx context.Context, key string, contents []byte, options minio.PutObjectOptions) error {
	sum := sha256.Sum256(contents)
	options.DisableContentSha256 = true // only the signing of each chunk, which hashes it all again
	return s.retry(ctx, key, true, func(try *attempt) error {
		body := &upload{rest: bytes.NewReader(contents), try: try, meter: &s.meter}
		defer body.finish()
		_, err := s.client.PutObject(try.ctx, s.bucket, s.full(key), body, int64(len(contents)), "", hex.EncodeToString(sum[:]), options)
		return err
	})
}

// List starts again after the last key that it gave when a page fails.
func (s *s3) List(ctx context.Context, prefix string, yield func(Object) bool) error {
	root := strings.TrimPrefix(s.prefix+"/", "/")
	options := minio.ListObjectsOptions{Prefix: root + prefix, Recursive: true, FetchOwner: new(false)}
	return s.retry(ctx, prefix, false, func(try *attempt) error {
		for info := range s.client.ListObjectsIter(try.ctx, s.bucket, options) {
			if info.Err != nil {
				return info.Err
			}
			try.advance()
			options.StartAfter = info.Key
			isFolderMarker := strings.HasSuffix(info.Key, "/")
			if !isFolderMarker && !yield(Object{Key: strings.TrimPrefix(info.Key, root), Size: info.Size, ModTime: info.LastModified}) {
				return nil
			}
		}
		return try.ctx.Err()
	})
}

func (s *s3) Remove(ctx context.Context, keys []string) error {
	for batch := range slices.Chunk(keys, removeBatch) {
		objects := func(yield func(minio.ObjectInfo) bool) {
			for _, key := range batch {
				if !yield(minio.ObjectInfo{Key: s.full(key)}) {
					return
				}
			}
		}
		err := s.retry(ctx, batch[0], true, func(try *attempt) error {
			results, err := s.client.RemoveObjectsWithIter(try.ctx, s.bucket, objects, minio.RemoveObjectsOptions{})
			if err != nil {
				return final{err}
			}
			for result := range results {
				if result.Err != nil && minio.ToErrorResponse(result.Err).Code != minio.NoSuchKey {
					return result.Err
				}
			}
			return try.ctx.Err()
		})
		if err != nil {
			return err
		}
	}
	return nil
}
