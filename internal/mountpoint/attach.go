package mountpoint

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	devicePath = "/dev/fuse"
	helperName = "fusermount3"
)

// Options are the kernel's side of a mount. It is always nosuid and nodev, and has
// the kernel check permissions.
type Options struct {
	Source     string
	ReadOnly   bool
	AllowOther bool
	NoExec     bool
}

// Available says why this user cannot mount here, if that is plain beforehand.
func Available() error {
	device, err := openDevice()
	if err != nil {
		return err
	}
	unix.Close(device)
	if os.Geteuid() != 0 {
		_, err = findHelper()
	}
	return err
}

func openDevice() (int, error) {
	device, err := unix.Open(devicePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	switch {
	case err == nil:
		return device, nil
	case errors.Is(err, fs.ErrPermission):
		return -1, fmt.Errorf("%s: %w; mount as root, or have root run: chmod 666 %[1]s", devicePath, err)
	}
	return -1, fmt.Errorf("%s: %w; load FUSE with \"modprobe fuse\", or start the container with --device %[1]s", devicePath, err)
}

func findHelper() (string, error) {
	// mount(8) runs us with no PATH.
	for _, name := range []string{helperName, "/usr/bin/" + helperName, "/bin/" + helperName} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed, and only root can mount without it; install the fuse3 package", helperName)
}

// Attach mounts a new FUSE connection on dir and returns its descriptor.
func Attach(dir string, options Options) (int, error) {
	device, err := openDevice()
	if err != nil {
		return -1, err
	}
	flags := uintptr(unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOATIME)
	words := "nosuid,nodev,noatime"
	if options.ReadOnly {
		flags, words = flags|unix.MS_RDONLY, words+",ro"
	}
	if options.NoExec {
		flags, words = flags|unix.MS_NOEXEC, words+",noexec"
	}
	access := "default_permissions"
	if options.AllowOther {
		access += ",allow_other"
	}
	err = unix.Mount(options.Source, dir, Type, flags,
		fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,%s", device, unix.S_IFDIR, os.Geteuid(), os.Getegid(), access))
	if err == nil {
		return device, nil
	}
	unix.Close(device)
	if !errors.Is(err, unix.EPERM) {
		return -1, &fs.PathError{Op: "mount", Path: dir, Err: err}
	}
	if os.Geteuid() == 0 {
		return -1, fmt.Errorf("mount %s: %w; root needs CAP_SYS_ADMIN, which a container gets from --cap-add SYS_ADMIN", dir, err)
	}
	source := strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(options.Source)
	return attachByHelper(dir, fmt.Sprintf("%s,%s,subtype=%s,fsname=%s", words, access, subtype, source))
}

// attachByHelper has the set-user-ID helper mount, and pass the descriptor back
// over the socket that _FUSE_COMMFD names.
func attachByHelper(dir, options string) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, os.NewSyscallError("socketpair", err)
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), helperName)
	err = runHelper(theirs, "-o", options, "--", dir)
	theirs.Close()
	if err != nil {
		return -1, err
	}
	ancillary := make([]byte, unix.CmsgSpace(4))
	_, length, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), ancillary, unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return -1, os.NewSyscallError("recvmsg", err)
	}
	if messages, err := unix.ParseSocketControlMessage(ancillary[:length]); err == nil && len(messages) == 1 {
		if descriptors, err := unix.ParseUnixRights(&messages[0]); err == nil && len(descriptors) == 1 {
			return descriptors[0], nil
		}
	}
	return -1, fmt.Errorf("%s passed no connection back; reinstall the fuse3 package", helperName)
}

func runHelper(socket *os.File, args ...string) error {
	helper, err := findHelper()
	if err != nil {
		return err
	}
	command := exec.Command(helper, args...)
	command.Env = []string{"LC_ALL=C"}
	if socket != nil {
		command.Env = append(command.Env, "_FUSE_COMMFD=3")
		command.ExtraFiles = []*os.File{socket}
	}
	output, err := command.CombinedOutput()
	switch message := strings.TrimSpace(string(output)); {
	case err == nil:
		return nil
	case strings.HasSuffix(message, "resource busy"):
		return unix.EBUSY
	case message != "":
		return errors.New(message)
	}
	return fmt.Errorf("%s: %w", helper, err)
}

// Detach unmounts dir. If it is in use that fails with EBUSY, unless lazy is set.
func Detach(dir string, lazy bool) error {
	flags, option := unix.UMOUNT_NOFOLLOW, "-u"
	if lazy {
		flags, option = flags|unix.MNT_DETACH, "-uz"
	}
	err := unix.Unmount(dir, flags)
	if errors.Is(err, unix.EPERM) {
		err = runHelper(nil, option, "--", dir)
	}
	if err != nil {
		return &fs.PathError{Op: "unmount", Path: dir, Err: err}
	}
	return nil
}

// Detach is [Detach] that leaves alone whatever has been mounted on top.
func (m Mount) Detach(lazy bool) error {
	if m.Covered {
		return fmt.Errorf("another file system is mounted over %s; unmount that first", m.Dir)
	}
	return Detach(m.Dir, lazy)
}

// Clear removes a mount whose daemon has been killed. It also fails the requests
// that nobody will answer, since one of the daemon's own threads may be waiting for them.
func (m Mount) Clear() error {
	if !m.Covered && unix.Unmount(m.Dir, unix.UMOUNT_NOFOLLOW|unix.MNT_FORCE|unix.MNT_DETACH) == nil {
		return nil
	}
	if abort, err := os.OpenFile("/sys/fs/fuse/connections/"+strings.TrimPrefix(m.Device, "0:")+"/abort", os.O_WRONLY, 0); err == nil {
		_, _ = abort.WriteString("1") // most often there is nothing left to abort
		abort.Close()
	}
	return m.Detach(true)
}
