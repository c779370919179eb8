// Package fsengine is the hashed and the append-only file system.
//
// A volume is one data file with its index, and does the work without locks. An
// [Engine] adds what serving needs: locks between goroutines and processes,
// timers, and switching to a new volume after a compaction. Check, reindex,
// repair and compaction work on volumes of their own.
package fsengine
