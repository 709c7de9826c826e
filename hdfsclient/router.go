package hdfsclient

import (
	"context"
	"crypto/rand"
	"errors"
	"path"
	"strconv"
	"syscall"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/store/register"
)

const inodeDir = "/.reserved/.inodes"

// PathOf returns a path that names the file or directory with that ID, wherever it is moved. A client that does not
// follow IDs refuses such a path; [Client.Find] works with all.
func PathOf(id uint64) string { return inodeDir + "/" + strconv.FormatUint(id, 10) }

// Routed reports whether the client talks to a router rather than to a NameNode.
func (c *Client) Routed() bool { return c.routed }

// FollowsIDs reports whether an ID names one file. It does not behind a router or a mount table, where each namespace
// counts for itself, and a router would look for any ID in its default namespace.
func (c *Client) FollowsIDs() bool { return !c.routed && c.view == nil }

// Find returns a path to the file with that ID, which was last seen at name. A client that follows IDs makes no call
// for that. Any other checks that the file is still there, and fails with ENOENT if it is not.
func (c *Client) Find(ctx context.Context, name string, id uint64) (string, error) {
	if c.FollowsIDs() {
		return PathOf(id), nil
	}
	info, err := c.Stat(ctx, name)
	if err == nil && info.ID != id {
		err = pathError("find", name, syscall.ENOENT)
	}
	if err != nil {
		return "", err
	}
	return name, nil
}

// mayHaveRun reports whether an error may be about the work of the call itself. A NameNode knows a repeated call, and
// answers as it did the first time; most routers hide from it that the call is a repetition.
func (c *caller) mayHaveRun(err error) bool {
	remote, ok := errors.AsType[*rpc.Error](err)
	return ok && remote.Repeated && c.routed
}

// ErrSpread reports a store under a router's mount point that has several destinations.
var ErrSpread = errors.New("the router spreads the directory over several namespaces, so a rename in it is not atomic")

// checkUnspread looks for the two signs of several destinations that an ordinary user can see.
func (c *Client) checkUnspread(ctx context.Context, dir string) error {
	// Any NameNode refuses this listing or gives it. A router that asks several passes over their refusals.
	var listing wire.ListingResponse
	err := c.ask(ctx, "getListing", &wire.ListingRequest{Path: path.Join(dir, ".snapshot")}, &listing)
	if err == nil && listing.Listing == nil {
		return ErrSpread
	} else if err != nil && !errors.As(err, new(*rpc.Error)) {
		return err
	}
	// With the orders that spread files, a new directory is made in each namespace, and counted in each.
	probe := path.Join(dir, register.TemporaryPrefix+rand.Text())
	if c.Mkdir(ctx, probe, treeDirMode) != nil { // a full store must open
		return nil
	}
	defer func() { _ = c.Remove(ctx, probe) }() // else the sweep takes it
	var summary wire.SummaryResponse
	if c.ask(ctx, "getContentSummary", &wire.Name{Name: probe}, &summary) == nil && summary.Summary.Directories > 1 {
		return ErrSpread
	}
	return nil
}
