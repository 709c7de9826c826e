package fusefs

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// requests is the namespace of a mount that shows HDFS. Its exported methods are the kernel's requests.
//
// They ignore the kernel's interrupts. Any signal causes one, a change that was abandoned halfway has an unknown
// outcome, and every call to HDFS has a deadline of its own.
type requests struct {
	*tree
	attrRequests
	nameRequests
	fileRequests
	dirRequests
	unsupported
}

type (
	attrRequests struct{ *tree } // about the attributes of a node
	nameRequests struct{ *tree } // that find, make, move or remove a name
	fileRequests struct{ *tree } // that open a file, or use an open one
)

// dirRequests are those that list a directory.
type dirRequests struct {
	*tree
	listings map[uint64]*listing    // guarded by nodeTable.mu
	shadowed func(name string) bool // whether a disk has this name in the root
}

// unsupported answers the rest. It lies a level deeper than the others, so that their methods win.
type unsupported struct{ fuse.RawFileSystem }

func newRequests(ctx context.Context, opt Options, disks *diskLayer) (*requests, error) {
	t, err := newTree(ctx, opt)
	if err != nil {
		return nil, err
	}
	dirs := dirRequests{t, map[uint64]*listing{}, func(name string) bool { return disks.named(name) != nil }}
	return &requests{t, attrRequests{t}, nameRequests{t}, fileRequests{t}, dirs, unsupported{fuse.NewDefaultRawFileSystem()}}, nil
}
