package bucket

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
	"gopkg.in/ini.v1"
)

// No error made here quotes a URL's user part or a line of a shared file, since
// either may hold a secret.

// splitURL takes s3://bucket/prefix apart. As in other S3 tools, the prefix is not percent-decoded.
func splitURL(location string) (name, prefix string, err error) {
	scheme, rest, _ := strings.Cut(location, "://")
	if !strings.EqualFold(scheme, "s3") {
		return "", "", fmt.Errorf("%s:// is not supported; give s3://bucket/prefix, with the server's address in AWS_ENDPOINT_URL", scheme)
	}
	name, prefix, _ = strings.Cut(rest, "/")
	if strings.ContainsAny(name, ":@") {
		return "", "", errors.New("an s3:// URL takes only a bucket and a prefix; put credentials in AWS_ACCESS_KEY_ID and " +
			"AWS_SECRET_ACCESS_KEY, and the server's address in AWS_ENDPOINT_URL")
	}
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return "", "", fmt.Errorf("%s: %w; give s3://bucket/prefix", location, err)
	}
	if prefix = strings.Trim(prefix, "/"); prefix != "" && (prefix == "." || !fs.ValidPath(prefix)) {
		return "", "", fmt.Errorf("%s: a prefix must be UTF-8, with no empty, . or .. part", location)
	}
	return name, prefix, nil
}

// settings is what the environment and the shared config file say.
type settings struct {
	endpoint *url.URL
	region   string
	caBundle string
}

func readSettings() (settings, error) {
	profile, err := readProfile()
	if err != nil {
		return settings{}, err
	}
	found := settings{
		region:   cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"), profile["region"]),
		caBundle: cmp.Or(os.Getenv("AWS_CA_BUNDLE"), profile["ca_bundle"]),
	}
	address := strings.TrimSpace(cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"),
		profile["s3.endpoint_url"], profile["endpoint_url"], "https://s3.amazonaws.com"))
	if !IsURL(address) {
		address = "https://" + address
	}
	found.endpoint, err = url.Parse(address)
	if err != nil || found.endpoint.Host == "" || found.endpoint.User != nil || strings.Trim(found.endpoint.Path, "/") != "" ||
		(found.endpoint.Scheme != "http" && found.endpoint.Scheme != "https") {
		return settings{}, errors.New("the endpoint (AWS_ENDPOINT_URL, or endpoint_url in the AWS config file) " +
			"must look like https://host or http://host:9000, with no user or path")
	}
	return found, nil
}

func profileName() string {
	return cmp.Or(os.Getenv("AWS_PROFILE"), os.Getenv("AWS_DEFAULT_PROFILE"), "default")
}

// loadShared reads a shared file, which is empty if missing.
func loadShared(variable, base string) (*ini.File, error) {
	path := os.Getenv(variable)
	if path == "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return ini.Empty(), nil
		}
		path = filepath.Join(home, ".aws", base)
	}
	contents, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return ini.Empty(), nil
	} else if err != nil {
		return nil, err
	}
	file, err := ini.LoadSources(ini.LoadOptions{AllowNestedValues: true}, contents)
	if err != nil {
		return nil, fmt.Errorf("%s: a line is neither [profile] nor name = value; correct the file", path)
	}
	return file, nil
}

// readProfile returns the chosen profile's keys, and those for S3 alone as "s3.key".
func readProfile() (map[string]string, error) {
	file, err := loadShared("AWS_CONFIG_FILE", "config")
	if err != nil {
		return nil, err
	}
	section := "profile " + profileName()
	if profileName() == "default" && !file.HasSection(section) {
		section = "default"
	}
	keys := file.Section(section).KeysHash()
	for _, holder := range []string{section, "services " + keys["services"]} {
		for _, line := range file.Section(holder).Key("s3").NestedValues() {
			name, value, _ := strings.Cut(line, "=")
			keys["s3."+strings.TrimSpace(name)] = strings.TrimSpace(value)
		}
	}
	return keys, nil
}

// findCredentials returns nil if there are none, which suits a public bucket.
func findCredentials(instanceRole bool) (*credentials.Credentials, error) {
	if instanceRole {
		return roleCredentials()
	}
	id, secret := os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY")
	if id != "" && secret != "" {
		return credentials.NewStaticV4(strings.TrimSpace(id), strings.TrimSpace(secret), strings.TrimSpace(os.Getenv("AWS_SESSION_TOKEN"))), nil
	} else if id != "" || secret != "" {
		return nil, errors.New("only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; set both or neither")
	}
	config, configErr := loadShared("AWS_CONFIG_FILE", "config")
	keys, keysErr := loadShared("AWS_SHARED_CREDENTIALS_FILE", "credentials")
	if err := cmp.Or(configErr, keysErr); err != nil {
		return nil, err
	}
	name := profileName()
	if !keys.HasSection(name) && !config.HasSection("profile "+name) && !config.HasSection(name) {
		if name == "default" {
			return nil, nil
		}
		return nil, fmt.Errorf("the AWS profile %q is in neither shared file; check AWS_PROFILE", name)
	}
	shared := credentials.NewFileAWSCredentials("", name)
	value, err := shared.GetWithContext(nil)
	if err != nil {
		return nil, fmt.Errorf("the AWS profile %q gives no credentials: %w", name, err)
	}
	if value.AccessKeyID == "" {
		return nil, nil
	}
	return shared, nil
}

func roleCredentials() (*credentials.Credentials, error) {
	role := credentials.New(&credentials.IAM{
		Endpoint: os.Getenv("AWS_EC2_METADATA_SERVICE_ENDPOINT"),
		// A proxy would answer with its own machine's role.
		Client: &http.Client{Transport: &http.Transport{}, Timeout: 3 * time.Second},
	})
	if _, err := role.GetWithContext(nil); err != nil {
		return nil, fmt.Errorf("--instance-role: this machine's role gave no credentials: %w", err)
	}
	return role, nil
}

func (s settings) transport() (*http.Transport, error) {
	transport := &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         (&net.Dialer{Timeout: 5 * time.Second}).DialContext,
		TLSClientConfig:     &tls.Config{MinVersion: tls.VersionTLS12},
		MaxIdleConnsPerHost: 32,
		IdleConnTimeout:     time.Minute,
		DisableCompression:  true,
	}
	if s.caBundle == "" || s.endpoint.Scheme != "https" {
		return transport, nil
	}
	certificates, err := os.ReadFile(s.caBundle)
	if err != nil {
		return nil, fmt.Errorf("AWS_CA_BUNDLE: %w", err)
	}
	transport.TLSClientConfig.RootCAs = x509.NewCertPool()
	if !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(certificates) {
		return nil, fmt.Errorf("AWS_CA_BUNDLE: %s holds no certificate in PEM form", s.caBundle)
	}
	return transport, nil
}
