// Package s3test runs a real S3 server on loopback, and a proxy that makes it fail.
package s3test

import (
	"errors"
	"fmt"
	"go/build"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// The server's one account and bucket.
const (
	AccessKey = "test-access-key"
	SecretKey = "test-secret-key"
	Bucket    = "bucket"
)

// Server is versitygw, serving a directory.
type Server struct {
	URL string
	// Root holds the bucket's objects as files.
	Root    string
	process *exec.Cmd
	exited  chan struct{}
}

// Find returns the path of versitygw.
func Find() (string, error) {
	path, err := exec.LookPath("versitygw")
	if err != nil {
		path, err = exec.LookPath(filepath.Join(build.Default.GOPATH, "bin", "versitygw"))
	}
	if err != nil {
		return "", errors.New("versitygw is missing; run: go install github.com/versity/versitygw/cmd/versitygw@v1.8.0")
	}
	return path, nil
}

// Launch starts a server that keeps its objects under dir, with more of versitygw's global flags.
func Launch(dir string, flags ...string) (server *Server, err error) {
	program, err := Find()
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Join(dir, Bucket), 0o700); err != nil {
		return nil, err
	}
	for range 3 { // someone else may take the port first
		if server, err = launch(program, dir, flags); err == nil {
			break
		}
	}
	return server, err
}

func launch(program, dir string, flags []string) (*Server, error) {
	address, err := FreeAddress()
	if err != nil {
		return nil, err
	}
	s := &Server{URL: "http://" + address, Root: filepath.Join(dir, Bucket), exited: make(chan struct{})}
	s.process = exec.Command(program, append(append([]string{"--port", address, "--quiet", "--keep-alive"}, flags...), "posix", dir)...)
	s.process.Env = []string{"HOME=" + dir, "ROOT_ACCESS_KEY=" + AccessKey, "ROOT_SECRET_KEY=" + SecretKey}
	s.process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	var complaints strings.Builder
	s.process.Stderr = &complaints
	if err := s.process.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = s.process.Wait() // it ends only by being killed, or with complaints
		close(s.exited)
	}()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		select {
		case <-s.exited:
			return nil, fmt.Errorf("versitygw ended: %s", complaints.String())
		case <-time.After(10 * time.Millisecond):
		}
		if connection, err := net.Dial("tcp", address); err == nil {
			return s, connection.Close()
		}
	}
	s.Stop()
	return nil, errors.New("versitygw did not start to listen")
}

// FreeAddress returns a loopback address on which nothing listens.
func FreeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

// Stop ends the server.
func (s *Server) Stop() {
	_ = s.process.Process.Kill() // it may have ended already
	<-s.exited
}

// Environment returns variables that, laid over this process's, leave a client no
// server but the one at url, and no files of the user's but those under home.
func Environment(url, home string) []string {
	var variables []string
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			variables = append(variables, name+"=")
		}
	}
	return append(variables, "HOME="+home, "XDG_CACHE_HOME="+filepath.Join(home, ".cache"), "XDG_CONFIG_HOME="+filepath.Join(home, ".config"),
		"AWS_ENDPOINT_URL="+url, "AWS_EC2_METADATA_SERVICE_ENDPOINT="+url, "AWS_REGION=us-east-1",
		"AWS_ACCESS_KEY_ID="+AccessKey, "AWS_SECRET_ACCESS_KEY="+SecretKey)
}
