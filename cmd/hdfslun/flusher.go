package main

import (
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// marked is set in the environment of the program's second run.
const marked = "HDFSLUN_IO_FLUSHER"

// markAsFlusher tells the kernel that this process lies in the path of a disk. Otherwise, when memory is short, the
// kernel may meet one of its allocations by writing dirty pages to a LUN that is attached here, and wait for ever.
//
// The mark belongs to a thread and passes to those that it starts, so the program runs itself again to give it to all.
// It takes CAP_SYS_RESOURCE, which a service that was lent that capability gives up in the same step.
func markAsFlusher() error {
	if os.Getenv(marked) != "" {
		return os.Unsetenv(marked)
	}
	program, err := os.Executable()
	if err != nil {
		return err
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0); err != nil {
		return err
	}
	_ = unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_LOWER, unix.CAP_SYS_RESOURCE, 0, 0) // root has it by other means
	return unix.Exec(program, os.Args, append(os.Environ(), marked+"=1"))
}
