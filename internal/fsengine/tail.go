package fsengine

import "time"

// longTail is how much log a new reader may have to replay once the writer has had
// time to index it. A reader of a pushed store fetches all of that before its first read.
const longTail = 4 << 20

// tailAge says since when the log past an offset has been too long.
type tailAge struct {
	from  int64
	since time.Time
}

// shortenTail flushes the index of a writer that is too slow, or idle, to fill it.
func (e *Engine) shortenTail() {
	v := e.v
	from := v.index.Flushed().Covered
	if from != e.tail.from || v.state.Covered-from < longTail {
		e.tail = tailAge{from, time.Now()}
	} else if time.Since(e.tail.since) >= e.options.SyncInterval/2 && v.flush() == nil {
		e.tail.since = time.Now()
		_ = v.index.Flush(v.state, v.guard) // the next flush tries again, and reports it
	}
}
