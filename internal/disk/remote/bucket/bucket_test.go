package bucket

import (
	"bytes"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/seqfs/seqfs/internal/testkit/s3test"
)

const place = "s3://" + s3test.Bucket + "/prefix"

func open(t *testing.T, location string) Bucket {
	t.Helper()
	opened, err := Open(location, Options{Outage: 20 * time.Second})
	want(t, err, nil)
	t.Cleanup(opened.Close)
	return opened
}

func want(t *testing.T, got, wanted error) {
	t.Helper()
	if !errors.Is(got, wanted) {
		t.Fatalf("got %v, want %v", got, wanted)
	}
}

// probe makes one request, and returns nil if the server accepted it.
func probe(t *testing.T, location string, options Options) error {
	options.Outage = 20 * time.Second
	opened, err := Open(location, options)
	if err != nil {
		return err
	}
	defer opened.Close()
	if _, _, err = opened.Load(t.Context(), "absent", "", 10); errors.Is(err, ErrMissing) {
		return nil
	}
	return err
}

func TestBothKindsKeepTheContract(t *testing.T) {
	s3test.Start(t).Use(t)
	for _, location := range []string{place, filepath.Join(t.TempDir(), "new")} {
		b, ctx := open(t, location), t.Context()
		want(t, b.Swap(ctx, "head", "some", []byte("zero")), ErrChanged)
		want(t, b.Swap(ctx, "head", "", []byte("one")), nil)
		want(t, b.Swap(ctx, "head", "", []byte("two")), ErrChanged)
		_, version, err := b.Load(ctx, "head", "", 3)
		want(t, err, nil)
		_, _, err = b.Load(ctx, "head", version, 3)
		want(t, err, ErrUnchanged)
		want(t, b.Swap(ctx, "head", version, []byte("three")), nil)
		want(t, b.Swap(ctx, "head", version, []byte("four")), ErrChanged)
		_, _, err = b.Load(ctx, "head", version, 3)
		want(t, err, ErrTooLarge)

		var got bytes.Buffer
		if want(t, b.Read(ctx, Range{Key: "head", Offset: 1, Length: 3}, &got), nil); got.String() != "hre" {
			t.Errorf("read %q", &got)
		}
		want(t, b.Read(ctx, Range{Key: "head", Offset: 4, Length: 2}, &got), ErrShort)
		want(t, b.Read(ctx, Range{Key: "head", Offset: 9, Length: 2}, &got), ErrShort)
		want(t, b.Remove(ctx, []string{"head", "absent"}), nil)
		want(t, b.Read(ctx, Range{Key: "head", Length: 1}, &got), ErrMissing)
	}
}

func TestListAndRemoveGoPastOnePage(t *testing.T) {
	proxy := s3test.Start(t)
	proxy.Use(t)
	const count = removeBatch + 100
	for _, prefix := range []string{"prefix", "prefix2"} {
		want(t, os.MkdirAll(filepath.Join(proxy.Root, prefix, "objects"), 0o700), nil)
	}
	want(t, os.WriteFile(filepath.Join(proxy.Root, "prefix2/objects/other"), nil, 0o600), nil)
	for i := range count {
		want(t, os.WriteFile(filepath.Join(proxy.Root, "prefix/objects", fmt.Sprint(i)), nil, 0o600), nil)
	}
	var failed atomic.Bool
	proxy.Inject(func(r *http.Request) s3test.Fault {
		if r.URL.Query().Has("continuation-token") && !failed.Swap(true) {
			return s3test.Throttle
		}
		return s3test.None
	})
	b := open(t, place)
	list := func() (keys []string) {
		want(t, b.List(t.Context(), "", func(found Object) bool { keys = append(keys, found.Key); return true }), nil)
		return keys
	}
	keys := list()
	if len(keys) != count || !failed.Load() {
		t.Fatalf("listed %d of %d; a second page was asked for: %v", len(keys), count, failed.Load())
	}
	if want(t, b.Remove(t.Context(), keys), nil); len(list()) != 0 {
		t.Error("objects are left")
	}
}

func TestMistakesNameTheirCauseAndNoSecret(t *testing.T) {
	proxy := s3test.Start(t)
	closed, err := s3test.FreeAddress()
	want(t, err, nil)
	broken := filepath.Join(t.TempDir(), "credentials")
	want(t, os.WriteFile(broken, []byte("[default]\naws_secret_access_key hush\n"), 0o600), nil)
	const noKeys = "AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY= "
	for _, tc := range []struct{ location, variables, cause string }{
		{place, "AWS_SECRET_ACCESS_KEY=hush", "SignatureDoesNotMatch"},
		{place, "AWS_ACCESS_KEY_ID=hush", "check the credentials"},
		{place, "AWS_ACCESS_KEY_ID=", "only one of"},
		{place, noKeys, "no credentials were found"},
		{place, noKeys + "AWS_PROFILE=nobody", "neither shared file"},
		{place, noKeys + "AWS_SHARED_CREDENTIALS_FILE=" + broken, broken},
		{place, "AWS_REGION=eu-west-1", "AWS_REGION"},
		{place, "AWS_ENDPOINT_URL=http://" + closed, "connection refused"},
		{place, "AWS_ENDPOINT_URL=http://me:hush@" + closed, "must look like"},
		{place, "AWS_ENDPOINT_URL=" + strings.TrimPrefix(proxy.URL, "http://"), "HTTP response to HTTPS"},
		{"s3://no-such-bucket/prefix", "", "bucket no-such-bucket does not exist"},
		{"s3://me:hush@bucket/prefix", "", "only a bucket and a prefix"},
		{"s3://me:hu/sh@bucket/prefix", "", "only a bucket and a prefix"},
		{"s3://bucket/a/../b", "", "a prefix must"},
		{"s3://", "", "s3://bucket/prefix"},
		{"gs://bucket/prefix", "", "gs:// is not supported"},
	} {
		t.Run(tc.cause, func(t *testing.T) {
			proxy.Use(t)
			for variable := range strings.FieldsSeq(tc.variables) {
				name, value, _ := strings.Cut(variable, "=")
				t.Setenv(name, value)
			}
			before := proxy.Requests.Load()
			text := fmt.Sprint(probe(t, tc.location, Options{}))
			if !strings.Contains(text, tc.cause) || strings.Contains(text, "hush") || strings.Contains(text, "test-") {
				t.Errorf("got %s", text)
			}
			if tries := proxy.Requests.Load() - before; tries > 1 {
				t.Errorf("tried %d times", tries)
			}
		})
	}
}

func TestSharedFilesGiveKeysRegionAndEndpoint(t *testing.T) {
	proxy := s3test.Start(t)
	proxy.Use(t)
	for _, name := range []string{"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION", "AWS_ENDPOINT_URL"} {
		t.Setenv(name, "")
	}
	want(t, os.Mkdir(filepath.Join(proxy.Home, ".aws"), 0o700), nil)
	keys := "aws_access_key_id = " + s3test.AccessKey + "\naws_secret_access_key = " + s3test.SecretKey + "\n"
	want(t, os.WriteFile(filepath.Join(proxy.Home, ".aws/credentials"), []byte("[default]\n"+keys+"[work]\n"+keys), 0o600), nil)
	for _, tc := range []struct{ profile, config string }{
		{"", "[default]\nendpoint_url = %s\n"},
		{"", "\ufeff[default]\r\nregion=us-east-1\r\nendpoint_url=%s/\r\n"},
		{"work", "[default]\nregion = mars\n[profile work]\nservices = own\n[services own]\ns3 =\n  endpoint_url = %s\n"},
	} {
		t.Setenv("AWS_PROFILE", tc.profile)
		want(t, os.WriteFile(filepath.Join(proxy.Home, ".aws/config"), fmt.Appendf(nil, tc.config, proxy.URL), 0o600), nil)
		// No request may be made until it is certain to stay on this machine.
		if found, err := readSettings(); err != nil || "http://"+found.endpoint.Host != proxy.URL {
			t.Fatalf("%q gives %v, %v", tc.config, found.endpoint, err)
		}
		want(t, probe(t, place, Options{}), nil)
	}
}

func TestInstanceRoleOnlyWhenAskedFor(t *testing.T) {
	s3test.Start(t).Use(t)
	var asked atomic.Int64
	metadata := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if asked.Add(1); !strings.HasSuffix(r.URL.Path, "/role") {
			fmt.Fprint(w, "role") // serves as the session's token too
			return
		}
		fmt.Fprintf(w, `{"Code":"Success","AccessKeyId":%q,"SecretAccessKey":%q,"Expiration":"2999-01-01T00:00:00Z"}`, s3test.AccessKey, s3test.SecretKey)
	}))
	defer metadata.Close()
	t.Setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", metadata.URL)
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	if err := probe(t, place, Options{}); err == nil || asked.Load() != 0 {
		t.Errorf("without the option: %v, after %d requests for the role", err, asked.Load())
	}
	want(t, probe(t, place, Options{InstanceRole: true}), nil)
}

func TestCertificatesAreChecked(t *testing.T) {
	proxy := s3test.Start(t)
	proxy.Use(t)
	secure := httptest.NewTLSServer(proxy)
	defer secure.Close()
	t.Setenv("AWS_ENDPOINT_URL", secure.URL)
	if err := probe(t, place, Options{}); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("an unknown certificate gives %v", err)
	}
	bundle := filepath.Join(t.TempDir(), "ca.pem")
	want(t, os.WriteFile(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600), nil)
	t.Setenv("AWS_CA_BUNDLE", bundle)
	want(t, open(t, place).Put(t.Context(), "key", []byte("contents")), nil)
}
