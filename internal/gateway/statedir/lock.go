package statedir

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// ErrLocked reports that another process uses the state directory.
var ErrLocked = errors.New("another hdfslun process is using it")

// Dir is a state directory that this process has locked.
type Dir struct {
	file *os.File
}

// Lock makes the directory if it is missing, and locks it until Close or the end of the process. It waits for
// another holder, such as a daemon that was just killed, for at most patience.
func Lock(ctx context.Context, path string, patience time.Duration) (*Dir, error) {
	file, err := openWritable(path)
	if err != nil {
		return nil, fmt.Errorf("cannot use the state directory %s: %w: choose another with --state-dir", path, err)
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		switch err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); {
		case err == nil:
			return &Dir{file}, nil
		case !errors.Is(err, unix.EWOULDBLOCK):
		case ctx.Err() != nil:
			err = ctx.Err()
		case time.Now().Before(deadline):
			continue
		default:
			err = fmt.Errorf("%w: stop that one, or choose another with --state-dir", ErrLocked)
		}
		file.Close()
		return nil, fmt.Errorf("cannot lock the state directory %s: %w", path, err)
	}
}

func openWritable(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	if err := unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK|unix.X_OK, unix.AT_EACCESS); err != nil {
		return nil, err
	}
	return os.Open(path)
}

// Close gives up the lock.
func (d *Dir) Close() error { return d.file.Close() }
