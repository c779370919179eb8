package workloads

import (
	"bytes"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seqfs/seqfs/bench/harness"
	"github.com/seqfs/seqfs/internal/testkit/s3test"
)

const (
	rclone      = "rclone"
	rcloneTuned = "rclone, tuned"

	upload     = "upload"
	coldTar    = "cold tar -c"
	s3Requests = "requests"
	firstFetch = "fetched for the first read"
	smallPush  = "sent for one more file"

	remoteMemory = 256 * harness.MiB
)

// rcloneTuning spares rclone the requests that it can do without, and sends as many objects at once as a push does.
var rcloneTuning = []string{"--transfers", "8", "--s3-no-head", "--s3-no-check-bucket", "--use-server-modtime"}

func remoteSuite() []harness.Workload {
	return []harness.Workload{{
		Name:    "remote/push",
		Title:   "Send the Go distribution to an S3 server on loopback",
		Rounds:  3,
		Setup:   setUpPush,
		Targets: []harness.Target{harness.Beats(upload, seqfs, 10, rclone), harness.AtMost(harness.Memory, seqfs, remoteMemory)},
	}, {
		Name:   "remote/tar",
		Title:  "Read the Go distribution with tar from that server, with an empty cache",
		Rounds: 3,
		Setup:  setUpRemoteTar,
		Targets: []harness.Target{
			harness.Beats(coldTar, seqfs, 10, rclone), harness.Beats(s3Requests, seqfs, 100, rclone),
			harness.AtMost(harness.Memory, seqfs, remoteMemory),
		},
	}, {
		Name:   "remote/large",
		Title:  "Push a large store, read one file from the server and then list all, add a file, and pull",
		Rounds: 1,
		Setup:  setUpRemoteLarge,
		Targets: []harness.Target{
			harness.AtMost(firstFetch, seqfs, 16*harness.MiB), harness.AtMost(smallPush, seqfs, harness.MiB),
			harness.AtMost(harness.Memory, seqfs, remoteMemory),
		},
	}}
}

// objectServer is an S3 server, and the way to it for clients that start with empty caches.
type objectServer struct {
	*s3test.Server
	env       *harness.Env
	accessLog string
	clients   []string
}

func serveObjects(e *harness.Env, dir string) *objectServer {
	if _, err := s3test.Find(); err != nil {
		e.Failf("%w: %w", exec.ErrNotFound, err)
	}
	s := &objectServer{env: e, accessLog: e.Path("access.log")}
	s.Server = harness.Must(s3test.Launch(dir, "--access-log", s.accessLog))
	e.Cleanup(s.Stop)
	s.clients = s3test.Environment(s.URL, e.Dir("home"))
	return s
}

// requests counts in the server's log, since a proxy would slow the side that makes more.
func (s *objectServer) requests() float64 {
	return float64(bytes.Count(harness.Must(os.ReadFile(s.accessLog)), []byte(" "+s3test.AccessKey+" ")))
}

const pushedStore = "s3://" + s3test.Bucket + "/store"

// filesys runs a command as a client, and returns its peak memory.
func (s *objectServer) filesys(args ...string) float64 {
	cmd := s.env.Command("filesys", args...)
	cmd.Env = append(cmd.Env, s.clients...)
	return s.env.Start(cmd).Wait()
}

func (s *objectServer) mount() *harness.Mount { return s.env.MountSeqfsWith(s.clients, pushedStore) }

const copiedFiles = ":s3:" + s3test.Bucket + "/files"

// rclone knows this server and its keys, and none of the user's settings.
func (s *objectServer) rclone(flags []string, args ...string) *exec.Cmd {
	cmd := s.env.Command("rclone", slices.Concat([]string{"--config", os.DevNull, "--s3-provider", "Other",
		"--s3-endpoint", s.URL, "--s3-region", "us-east-1", "--s3-env-auth=false"}, flags, args)...)
	cmd.Env = slices.DeleteFunc(cmd.Env, func(variable string) bool { return strings.HasPrefix(variable, "RCLONE_") })
	cmd.Env = slices.Concat(cmd.Env, s.clients, []string{"AWS_EC2_METADATA_DISABLED=true",
		"RCLONE_S3_ACCESS_KEY_ID=" + s3test.AccessKey, "RCLONE_S3_SECRET_ACCESS_KEY=" + s3test.SecretKey})
	return cmd
}

func setUpPush(e *harness.Env) []harness.Side {
	sample := newSample(e, e.Tree)
	store := sample.store("none")
	side := func(name, source string, send func(*objectServer) float64, arrived func(*objectServer) string) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			s := serveObjects(t.Env, t.Dir("server"))
			t.Warm(source)
			var peak float64
			t.Time(upload, func() { peak = send(s) })
			t.Record(s3Requests, harness.Count, s.requests())
			recordMemory(t, peak)
			files, size := t.Measure(arrived(s))
			t.Did("%d files of %d bytes arrived", files, size)
		}}
	}
	peer := func(name string, flags []string) harness.Side {
		return once(side(name, sample.root,
			func(s *objectServer) float64 {
				return s.env.Start(s.rclone(flags, "copy", sample.root, copiedFiles)).Wait()
			},
			func(s *objectServer) string { return filepath.Join(s.Root, "files") }))
	}
	mounted := func(s *objectServer) string { return s.mount().Dir }
	return []harness.Side{
		side(seqfs, store, func(s *objectServer) float64 { return s.filesys("push", store, pushedStore) }, mounted),
		side("seqfs, with the import", sample.root, func(s *objectServer) float64 {
			fresh := s.env.Path("store")
			return max(s.filesys("create", fresh), s.filesys("import", fresh, sample.root), s.filesys("push", fresh, pushedStore))
		}, mounted),
		peer(rclone, nil),
		peer(rcloneTuned, rcloneTuning),
	}
}

func setUpRemoteTar(e *harness.Env) []harness.Side {
	sample := newSample(e, e.Tree)
	store := sample.store("none")
	objects := e.Fixture(sample.name+".objects", func(dir string) {
		e.Scope(func(e *harness.Env) {
			s := serveObjects(e, dir)
			s.filesys("push", store, pushedStore)
			e.Start(s.rclone(rcloneTuning, "copy", sample.root, copiedFiles)).Wait()
		})
	})
	side := func(name string, mount func(*objectServer) *harness.Mount) harness.Side {
		return harness.Side{Name: name, Run: func(t *harness.Trial) {
			t.Warm(objects)
			s := serveObjects(t.Env, objects)
			m := mount(s)
			memory := m.WatchMemory()
			timeTar(t, coldTar, m.Dir)
			t.Record(s3Requests, harness.Count, s.requests())
			recordMemory(t, memory.Peak())
		}}
	}
	peer := func(name string, flags []string) harness.Side {
		return once(side(name, func(s *objectServer) *harness.Mount {
			return s.env.MountCommand(func(dir string) *exec.Cmd { return s.rclone(flags, "mount", "--read-only", copiedFiles, dir) })
		}))
	}
	return []harness.Side{side(seqfs, (*objectServer).mount), peer(rclone, nil), peer(rcloneTuned, rcloneTuning)}
}

func setUpRemoteLarge(e *harness.Env) []harness.Side {
	g := generated{layout: inTree, files: e.Files, size: smallFile}
	fixture := g.fixture(e)
	return []harness.Side{{Name: seqfs, Run: func(t *harness.Trial) {
		store, s := copyOnce(t.Env, fixture)(), serveObjects(t.Env, t.Dir("server"))
		var peak float64
		t.Time(upload, func() { peak = s.filesys("push", store, pushedStore) })
		t.Time("pull", func() { peak = max(peak, s.filesys("pull", pushedStore, t.Path("copy"))) })

		// The server's log lacks the bytes.
		proxy := &s3test.Proxy{Server: s.Server}
		front := httptest.NewServer(proxy)
		t.Cleanup(front.Close)
		s.clients = s3test.Environment(front.URL, t.Dir("home"))
		var m *harness.Mount
		t.Time(firstByte, func() {
			m = s.mount()
			if i := g.files / 2; !bytes.Equal(harness.Must(os.ReadFile(filepath.Join(m.Dir, g.path(i)))), contents(i, g.size)) {
				t.Failf("%s has the wrong contents", g.path(i))
			}
		})
		t.Record(firstFetch, harness.Bytes, float64(proxy.Received.Load()))
		t.Record("requests for the first read", harness.Count, float64(proxy.Requests.Load()))
		memory := m.WatchMemory()
		expect(t, "files", countFiles(t, m.Dir), g.files)

		t.Check(os.WriteFile(t.Path("one-more"), contents(0, g.size), 0o644))
		t.Run("filesys", "put", store, top+"/one-more", t.Path("one-more"))
		peak = max(peak, s.filesys("push", store, pushedStore))
		t.Record(smallPush, harness.Bytes, float64(proxy.Sent.Load()))
		t.Await("the new file", func() bool {
			_, err := os.Stat(filepath.Join(m.Dir, top, "one-more"))
			return err == nil
		})
		recordMemory(t, max(peak, memory.Peak()))
		t.Did("%d files listed, and one more seen", g.files)
	}}}
}
