package harness

import (
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// Machine is what the figures were measured on.
type Machine struct {
	CPU        string  `json:"cpu"`
	Cores      int     `json:"cores"`
	Memory     float64 `json:"memory_bytes"`
	Kernel     string  `json:"kernel"`
	FileSystem string  `json:"file_system"` // of the work directory
	Go         string  `json:"go"`
}

// Machine describes this machine.
func (e *Env) Machine() Machine {
	cpu, err := procField("/proc/cpuinfo", "model name")
	if err != nil {
		cpu = runtime.GOARCH // arm64 names no model
	}
	var system unix.Utsname
	e.Check(unix.Uname(&system))
	release, _, _ := strings.Cut(unix.ByteSliceToString(system.Release[:]), "-")
	return Machine{
		CPU:        cpu,
		Cores:      runtime.NumCPU(),
		Memory:     Must(parseKiB(Must(procField("/proc/meminfo", "MemTotal")))),
		Kernel:     release,
		FileSystem: strings.TrimSpace(string(e.Run("findmnt", "--first-only", "-no", "FSTYPE", "-T", e.Work))),
		Go:         runtime.Version(),
	}
}
