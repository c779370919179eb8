// Package poll runs background work at a steady pace.
package poll

import (
	"sync"
	"time"
)

// Every calls work from a goroutine of its own, once an interval. stop waits for a
// call under way, and may be called twice.
func Every(interval time.Duration, work func()) (stop func()) {
	quit, ended := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-quit:
				return
			case <-ticker.C:
				work()
			}
		}
	}()
	return sync.OnceFunc(func() {
		close(quit)
		<-ended
	})
}
