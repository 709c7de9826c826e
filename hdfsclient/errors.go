package hdfsclient

import (
	"io/fs"
	"path"
	"strings"
	"syscall"
	"unicode/utf8"
)

// errnoError gives an error a meaning, and leaves its text.
type errnoError struct {
	error
	errno syscall.Errno
}

func (e errnoError) Unwrap() []error { return []error{e.errno, e.error} }

func as(errno syscall.Errno, err error) error { return errnoError{err, errno} }

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}

// validPath is stricter than the NameNode, which would turn bytes that are not UTF-8 into another name.
func validPath(p string) bool {
	return path.IsAbs(p) && path.Clean(p) == p && utf8.ValidString(p) && !strings.ContainsAny(p, ":\x00")
}

// on runs an operation on a path, if that is valid, and names both in its error.
func on(op, path string, do func() error) error {
	if !validPath(path) {
		return pathError(op, path, syscall.EINVAL)
	}
	return pathError(op, path, do())
}

// joined is errors.Join on one line.
type joined []error

func (j joined) Unwrap() []error { return j }

func (j joined) Error() string {
	texts := make([]string, len(j))
	for i, err := range j {
		texts[i] = err.Error()
	}
	return strings.Join(texts, "; ")
}
