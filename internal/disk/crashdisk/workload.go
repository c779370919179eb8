package crashdisk

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"
)

// Workload is a crash test. Run keeps, in variables that it shares with Verify,
// what it has been promised so far and what it has under way; Verify holds an
// image to that.
//
//	states, err := crashdisk.Workload{Run: run, Verify: verify}.Crash()
type Workload struct {
	Options Options
	// Setup, if set, fills a disk, of which Run gets a copy, and resets the shared variables. Its
	// steps are neither crashed nor failed, and all that it wrote is made durable.
	Setup func(d *Disk) error
	// Run is the work to interrupt. It returns the first error that it meets, having
	// closed what it opened.
	Run func(d *Disk) error
	// Verify opens an image, and may change it. During [Workload.Crash] it is called
	// from inside a step of Run, on whichever goroutine took that step.
	Verify func(image *Disk) error
	// Images is the number of crashes to verify at each step; 0 means 4. The first
	// two are [LoseAll] and [KeepAll].
	Images int
	// Seed varies the other images.
	Seed uint64
}

// Crash runs the workload once, and verifies crashes before each of its steps and
// after the last. It returns how many it verified, and the first failure.
func (w Workload) Crash() (states int, err error) {
	d, err := w.prepare()
	if err != nil {
		return 0, err
	}
	defer d.Close()
	var failure error
	d.OnStep(func(step Step) {
		if failure == nil {
			failure = w.verifyCrashes(d, step.N, "before "+step.String(), &states)
		}
	})
	err = w.Run(d)
	d.OnStep(nil)
	d.stepping.Lock() // waits for a hook that a goroutine of Run's is still in
	defer d.stepping.Unlock()
	if failure != nil {
		return states, failure
	} else if err != nil {
		return states, fmt.Errorf("the workload failed by itself: %w", err)
	}
	err = w.verifyCrashes(d, 0, "after the last step", &states)
	return states, err
}

// Fail runs the workload four times for each of its steps: that step fails with
// ENOSPC or EIO, alone or with all that follow. Run may fail only with that error.
// After each run, Fail verifies the disk as Run left it, and crashes of it.
func (w Workload) Fail() (states int, err error) {
	for n := 1; ; n++ {
		for _, fault := range []Fault{
			{n, syscall.ENOSPC, false}, {n, syscall.ENOSPC, true}, {n, syscall.EIO, false}, {n, syscall.EIO, true},
		} {
			if reached, err := w.failOnce(fault, &states); err != nil || !reached {
				return states, err
			}
		}
	}
}

func (w Workload) failOnce(fault Fault, states *int) (reached bool, err error) {
	d, err := w.prepare()
	if err != nil {
		return false, err
	}
	defer d.Close()
	var failed Step
	d.OnStep(func(step Step) {
		if step.N == fault.Step {
			failed = step
		}
	})
	d.Inject(fault)
	err = w.Run(d)
	d.stepping.Lock()
	defer d.stepping.Unlock()
	if failed.N == 0 {
		return false, err
	}
	when := fmt.Sprintf("after %q at %v (lasting: %t)", fault.Err, failed, fault.Lasting)
	if err != nil && !errors.Is(err, fault.Err) {
		return true, fmt.Errorf("%s: the workload's error hides its cause: %w", when, err)
	}
	if err := w.verify(d.Kill(), states); err != nil {
		return true, fmt.Errorf("%s, with no crash: %w", when, err)
	}
	return true, w.verifyCrashes(d, fault.Step, when, states)
}

func (w Workload) prepare() (*Disk, error) {
	if w.Setup == nil {
		return New(w.Options), nil
	}
	d := New(Options{Capacity: w.Options.Capacity, Map: w.Options.Map})
	defer d.Close()
	if err := w.Setup(d); err != nil {
		return nil, fmt.Errorf("setting up: %w", err)
	}
	prepared := d.Crash(KeepAll)
	prepared.options.IgnoreSync = w.Options.IgnoreSync
	return prepared, nil
}

func (w Workload) verifyCrashes(d *Disk, step int, when string, states *int) error {
	random, images := seeded(w.Seed<<24^uint64(step)), uint64(cmp.Or(w.Images, 4))
	if d.settled() {
		images = 1
	}
	for seed := range images {
		if seed > KeepAll {
			seed = random.Uint64()
		}
		if err := w.verify(d.Crash(seed), states); err != nil {
			return fmt.Errorf("crash %s, image %d: %w", when, seed, err)
		}
	}
	return nil
}

func (w Workload) verify(image *Disk, states *int) error {
	defer image.Close()
	*states++
	return w.Verify(image)
}

// settled reports whether every crash would give the same image.
func (d *Disk) settled() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for todo := []*node{d.top}; len(todo) > 0; todo = todo[1:] {
		if len(todo[0].dirty) > 0 || !todo[0].mode.IsDir() && !todo[0].modTime.Equal(todo[0].durableTime) {
			return false
		}
		for _, n := range todo[0].names {
			todo = append(todo, n)
		}
	}
	return len(d.dirtyNames) == 0
}
