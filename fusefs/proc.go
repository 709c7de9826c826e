package fusefs

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"syscall"
)

// maxDescriptors bounds the search through a process's open files. A shell's are among the first.
const maxDescriptors = 128

// holdsForWriting reports whether a thread's process is seen to have a file of a mount open for writing.
// It reads only what the kernel knows by itself, and so sends no request to the mount.
func holdsForWriting(thread uint32, mountID int, ino uint64) bool {
	dir, err := os.Open(fmt.Sprintf("/proc/%d/fdinfo", thread))
	if err != nil {
		return false
	}
	defer dir.Close()
	descriptors, _ := dir.Readdirnames(maxDescriptors)
	for _, fd := range descriptors {
		text, _ := os.ReadFile(dir.Name() + "/" + fd)
		var position, flags, gotIno uint64
		var gotMount int
		_, err := fmt.Sscanf(string(text), "pos: %d\nflags: %o\nmnt_id: %d\nino: %d", &position, &flags, &gotMount, &gotIno)
		if err == nil && gotMount == mountID && gotIno == ino && flags&syscall.O_ACCMODE != syscall.O_RDONLY {
			return true
		}
	}
	return false
}

func sameProcess(thread, other uint32) bool {
	_, err := os.Stat(fmt.Sprintf("/proc/%d/task/%d", thread, other))
	return err == nil
}

// endingSignals has bit N-1 for signal N. The kernel adds SIGKILL for any signal that ends a process.
const endingSignals = 1<<(syscall.SIGKILL-1) | 1<<(syscall.SIGTERM-1) | 1<<(syscall.SIGINT-1) | 1<<(syscall.SIGHUP-1) | 1<<(syscall.SIGQUIT-1)

var signalSets = regexp.MustCompile(`SigPnd:\s*(\w+)\s+ShdPnd:\s*(\w+)\s+SigBlk:\s*(\w+)`)

// toldToEnd reports whether such a signal waits for a thread. One that cannot be seen gets the benefit of the doubt.
func toldToEnd(thread uint32) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	match := signalSets.FindSubmatch(status)
	if match == nil {
		return true
	}
	var sets [3]uint64
	for i := range sets {
		sets[i], _ = strconv.ParseUint(string(match[i+1]), 16, 64)
	}
	return (sets[0]|sets[1])&^sets[2]&endingSignals != 0
}
