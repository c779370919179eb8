// Package containertest is what the tests of the container formats share.
package containertest

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/internal/disk/crashdisk"
)

// Failer is a [testing.T], or the T of a property test.
type Failer interface {
	Helper()
	Fatal(args ...any)
	Cleanup(func())
}

// Must ends the test at any error.
func Must(t Failer, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// Want ends the test unless err matches want.
func Want(t Failer, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatal(fmt.Sprintf("error = %v, want %v", err, want))
	}
}

// Disk returns a disk in memory that lasts as long as the test.
func Disk(t Failer) *crashdisk.Disk {
	d := crashdisk.New(crashdisk.Options{})
	t.Cleanup(d.Close)
	return d
}

// Read returns a whole file.
func Read(t Failer, path string) []byte {
	t.Helper()
	contents, err := disk.ReadFile(path, 1<<30)
	Must(t, err)
	return contents
}

// Write gives a file new contents, in place.
func Write(t Failer, path string, contents []byte) {
	t.Helper()
	file, err := disk.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	Must(t, err)
	_, err = file.WriteAt(contents, 0)
	Must(t, err, file.Sync(), file.Close())
}

// Flip inverts one bit of a file.
func Flip(t Failer, path string, offset int64) {
	t.Helper()
	contents := Read(t, path)
	contents[offset] ^= 1 << (offset % 8)
	Write(t, path, contents)
}

// FlipEach calls verify with one bit inverted in each byte of a file in turn.
func FlipEach(t Failer, path string, verify func(offset int64) error) {
	t.Helper()
	sound := Read(t, path)
	for offset := range int64(len(sound)) {
		Flip(t, path, offset)
		if err := verify(offset); err != nil {
			t.Fatal(fmt.Sprintf("with byte %d flipped: %v", offset, err))
		}
		Write(t, path, sound)
	}
}

// Noise returns bytes that do not compress, the same for the same size and seed.
func Noise(size int, seed byte) []byte {
	noise := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(noise) // it cannot fail
	return noise
}

// SeedsVariable names the number of workloads that each crash test runs, for long runs.
const SeedsVariable = "SEQFS_CRASH_SEEDS"

// Survive crashes and fails a seeded workload at every step.
func Survive(t *testing.T, seeds uint64, workload func(seed uint64) crashdisk.Workload) {
	t.Helper()
	if asked, err := strconv.ParseUint(os.Getenv(SeedsVariable), 10, 64); err == nil {
		seeds = asked
	}
	var crashes, failures int
	for seed := range seeds {
		w := workload(seed)
		w.Seed, w.Images = seed, 8
		states, err := w.Crash()
		if crashes += states; err == nil {
			w.Images = 3
			states, err = w.Fail()
			failures += states
		}
		if err != nil {
			t.Fatalf("workload %d: %v", seed, err)
		}
	}
	t.Logf("%d states after crashes, %d after errors", crashes, failures)
}

// NeedsSyncs shows that a crash test has teeth: one of its workloads must fail
// when the disk ignores the chosen syncs.
func NeedsSyncs(t *testing.T, workload func(seed uint64) crashdisk.Workload, ignore func(crashdisk.Step) bool) {
	t.Helper()
	for seed := range uint64(20) {
		w := workload(seed)
		w.Seed, w.Images, w.Options.IgnoreSync = seed, 16, ignore
		if _, err := w.Crash(); err != nil {
			return
		}
	}
	t.Error("the missing syncs went unnoticed")
}

// Property checks a property from a fixed seed, unless -rapid.seed gives another.
func Property(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == "0" {
		Must(t, seed.Value.Set("1"))
	}
	rapid.Check(t, property)
}
