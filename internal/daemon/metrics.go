package daemon

import (
	"cmp"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/seqfs/seqfs/internal/control"
)

// metricsServer does nothing if it has no address.
type metricsServer struct {
	address  string
	listener net.Listener
}

// metricsAddress puts a bare port on loopback.
func metricsAddress(given string) (string, error) {
	if !strings.Contains(given, ":") {
		given = ":" + given
	}
	host, port, err := net.SplitHostPort(given)
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), err
}

func listenForMetrics(given string) (m metricsServer, err error) {
	if given == "" {
		return m, nil
	}
	if m.address, err = metricsAddress(given); err == nil {
		m.listener, err = net.Listen("tcp", m.address)
	}
	if err != nil {
		return m, fmt.Errorf("cannot serve metrics: %w; give a free PORT or HOST:PORT", err)
	}
	m.address = m.listener.Addr().String()
	return m, nil
}

func (m metricsServer) serve(status func() control.Status) {
	if m.listener == nil {
		return
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(statusCollector(status), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute}
	go server.Serve(m.listener) //nolint:errcheck // it ends when the listener is closed
}

func (m metricsServer) close() {
	if m.listener != nil {
		m.listener.Close()
	}
}

type statusCollector func() control.Status

// Describe says nothing, as the operations counted are not known beforehand.
func (statusCollector) Describe(chan<- *prometheus.Desc) {}

func (c statusCollector) Collect(metrics chan<- prometheus.Metric) {
	status := c()
	emit := func(name, help string, value int64, labels prometheus.Labels) {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		metrics <- prometheus.MustNewConstMetric(prometheus.NewDesc("seqfs_"+name, help, nil, labels), kind, float64(value))
	}
	emit("mount_info", "The store and where it is mounted.", 1, prometheus.Labels{
		"store": strings.ToValidUTF8(status.Store, "?"), "mount_point": strings.ToValidUTF8(status.MountPoint, "?"), "type": status.Type,
	})
	emit("files", "Files of any type but directories.", status.Files, nil)
	emit("directories", "Directories.", status.Directories, nil)
	emit("content_bytes", "The files' sizes, added up.", status.ContentBytes, nil)
	emit("live_bytes", "Stored bytes that are still needed.", status.LiveBytes, nil)
	emit("dead_bytes", "Stored bytes that compaction would free.", status.DeadBytes, nil)
	emit("index_bytes", "Bytes in indexes.", status.IndexBytes, nil)
	emit("unsynced_bytes", "Bytes that a loss of power would lose.", status.UnsyncedBytes, nil)
	emit("failed", "1 if the store has turned read-only after a failure.", oneIf(status.Failure != ""), nil)
	emit("compacting", "1 while a compaction runs.", oneIf(status.Compacting), nil)
	emit("errors_total", "Errors met while serving.", status.Errors, nil)
	emit("read_bytes_total", "Bytes sent to the kernel.", status.ReadBytes, nil)
	emit("written_bytes_total", "Bytes taken from the kernel.", status.WrittenBytes, nil)
	emit("prefetched_files_total", "Files put into the page cache ahead of a reader.", status.PrefetchedFiles, nil)
	for operation, count := range status.Requests {
		emit("requests_total", "Requests from the kernel.", count, prometheus.Labels{"operation": operation})
	}
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}
