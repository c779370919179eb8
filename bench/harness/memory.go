package harness

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"
)

// The kernel keeps no high-water mark of anonymous memory alone, so it is sampled.
const sampleEvery = 10 * time.Millisecond

// Gauge follows the anonymous memory of a process.
type Gauge struct {
	pid  int
	stop func()
	mu   sync.Mutex
	peak float64
}

// WatchMemory follows a process until the scope ends.
func (e *Env) WatchMemory(pid int) *Gauge {
	stopped := make(chan struct{})
	g := &Gauge{pid: pid, stop: sync.OnceFunc(func() { close(stopped) })}
	e.Cleanup(g.stop)
	go func() {
		for tick := time.Tick(sampleEvery); ; {
			select {
			case <-tick:
				g.Peak()
			case <-stopped:
				return
			}
		}
	}()
	return g
}

// Peak returns the most bytes seen so far.
func (g *Gauge) Peak() float64 {
	now, _ := AnonymousMemory(g.pid) // a process that has ended keeps its peak
	g.mu.Lock()
	defer g.mu.Unlock()
	g.peak = max(g.peak, now)
	return g.peak
}

// AnonymousMemory returns a process's RssAnon in bytes.
func AnonymousMemory(pid int) (float64, error) {
	kib, err := procField(fmt.Sprintf("/proc/%d/status", pid), "RssAnon")
	if err != nil {
		return 0, err
	}
	return parseKiB(kib)
}

func parseKiB(text string) (float64, error) {
	kib, err := strconv.ParseFloat(strings.TrimSuffix(text, " kB"), 64)
	return kib * 1024, err
}

// procField returns the first value of a name in a file of "name: value" lines.
func procField(path, name string) (string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(string(text)) {
		if key, value, ok := strings.Cut(line, ":"); ok && strings.TrimSpace(key) == name {
			return strings.TrimSpace(value), nil
		}
	}
	return "", fmt.Errorf("%s has no field %s", path, name)
}
