package rpc

import (
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// Error is a Java exception that a server answered with. It wraps the errno that means the same, if there is one.
type Error struct {
	Class    string // without its package
	Message  string // without its stack trace
	Repeated bool   // it answers a repetition of the call
	fatal    bool
}

const maxMessage = 1000

func newError(h wire.RPCResponseHeader, fatal bool) *Error {
	message, _, _ := strings.Cut(h.Message, "\n\tat ")
	return &Error{
		Class:   h.Exception[strings.LastIndexAny(h.Exception, ".$")+1:],
		Message: strings.Join(strings.Fields(message[:min(len(message), maxMessage)]), " "),
		fatal:   fatal,
	}
}

// Is reports whether err is an exception of one of the classes.
func Is(err error, classes ...string) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && slices.Contains(classes, e.Class)
}

func (e *Error) Error() string { return e.Message + " (" + e.Class + ")" }

// Is makes a quota that is used up a kind of full disk.
func (e *Error) Is(target error) bool { return target == syscall.ENOSPC && e.errno() == syscall.EDQUOT }

func (e *Error) Unwrap() error {
	if errno := e.errno(); errno != 0 {
		return errno
	}
	return nil
}

func (e *Error) errno() syscall.Errno {
	for _, m := range byMessage[e.Class] {
		if strings.Contains(e.Message, m.text) {
			return m.errno
		}
	}
	return byClass[e.Class]
}

var byClass = map[string]syscall.Errno{
	"AccessControlException":              syscall.EACCES,
	"AclException":                        syscall.EINVAL,
	"AlreadyBeingCreatedException":        syscall.EBUSY,
	"AuthorizationException":              syscall.EACCES,
	"DSQuotaExceededException":            syscall.EDQUOT,
	"FileAlreadyExistsException":          syscall.EEXIST,
	"FileNotFoundException":               syscall.ENOENT,
	"HadoopIllegalArgumentException":      syscall.EINVAL,
	"IllegalArgumentException":            syscall.EINVAL,
	"InvalidPathException":                syscall.EINVAL,
	"LeaseExpiredException":               syscall.ESTALE,
	"MaxDirectoryItemsExceededException":  syscall.ENOSPC,
	"NSQuotaExceededException":            syscall.EDQUOT,
	"ParentNotDirectoryException":         syscall.ENOTDIR,
	"PathComponentTooLongException":       syscall.ENAMETOOLONG,
	"PathIsNotDirectoryException":         syscall.ENOTDIR,
	"PathIsNotEmptyDirectoryException":    syscall.ENOTEMPTY,
	"QuotaByStorageTypeExceededException": syscall.EDQUOT,
	"QuotaExceededException":              syscall.EDQUOT,
	"RecoveryInProgressException":         syscall.EBUSY,
	"RpcNoSuchMethodException":            syscall.EOPNOTSUPP,
	"SafeModeException":                   syscall.EROFS,
	"SnapshotAccessControlException":      syscall.EROFS,
	"SnapshotException":                   syscall.EBUSY,
	"UnresolvedLinkException":             syscall.ELOOP,
	"UnresolvedPathException":             syscall.ELOOP,
	"UnsupportedOperationException":       syscall.EOPNOTSUPP,
	"XAttrNotFoundException":              syscall.ENODATA,
}

// byMessage has the cases that Hadoop tells apart only in words.
var byMessage = map[string][]struct {
	text  string
	errno syscall.Errno
}{
	"AccessControlException": {
		{"(is not a directory)", syscall.ENOTDIR},
		{"is not the owner of inode", syscall.EPERM},
		{"Superuser privilege is required", syscall.EPERM},
		{"is not a super user", syscall.EPERM},
		{"does not belong to", syscall.EPERM},
		{"by sticky bit", syscall.EPERM},
	},
	"AclException":                   {{"has been disabled", syscall.EOPNOTSUPP}},
	"FileNotFoundException":          {{"Path is not a file", syscall.EISDIR}},
	"HadoopIllegalArgumentException": {{"XAttr is too big", syscall.E2BIG}},
	"IOException": {
		{"rename destination directory is not empty", syscall.ENOTEMPTY},
		{"must both be directories", syscall.EISDIR},
		{"is a directory or file under source", syscall.EINVAL},
		{"no eligible destination in the same namespace", syscall.EXDEV},
		{"is in a read only mount point", syscall.EROFS},
		{"cannot be the root", syscall.EBUSY},
		{"can't be moved", syscall.EXDEV},
		{"Pathname too long", syscall.ENAMETOOLONG},
		{"Invalid name:", syscall.EINVAL},
		{"attributes provided was not found", syscall.ENODATA},
		{"No matching attributes found", syscall.ENODATA},
		{"The CREATE flag must be specified", syscall.ENODATA},
		{"The REPLACE flag must be specified", syscall.EEXIST},
		{"Cannot add additional XAttr", syscall.ENOSPC},
		{"Support for XAttrs has been disabled", syscall.EOPNOTSUPP},
		{"Requested replication factor", syscall.EINVAL},
		{"is snapshottable and already has snapshots", syscall.EBUSY},
	},
}
