package hdfsclient

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/viewfs"
)

// view is the clusters behind a viewfs:// address. Each is dialled when a path first leads to it.
type view struct {
	*viewfs.Table
	made    time.Time
	dialing singleflight.Group
	members sync.Map // from a URL's host to its *Client
}

// follow returns the cluster and the path in it that a path of the view stands for.
func follow(table *viewfs.Table, name string) (host, target string, err error) {
	link, err := table.Resolve(name)
	if err != nil {
		return "", "", err
	}
	address, err := splitURL(link.URL)
	if err != nil || address.view || address.host == "" {
		return "", "", fmt.Errorf("the mount table links %s to %s, which is not in HDFS: %w", link.Link, link.URL, syscall.EOPNOTSUPP)
	}
	return address.host, path.Join(address.path, link.Rest), nil
}

// at runs an operation on a path, if that is valid, and names both in its error. The operation gets the client of the
// cluster that has the path, and the path as that cluster knows it.
func (c *Client) at(ctx context.Context, op, name string, do func(c *Client, name string) error) error {
	return on(op, name, func() error {
		member, target, err := c.route(ctx, name)
		if err != nil {
			return err
		}
		return do(member, target)
	})
}

func (c *Client) route(ctx context.Context, name string) (*Client, string, error) {
	if !c.FollowsIDs() && strings.HasPrefix(name, inodeDir) {
		return nil, "", fmt.Errorf("an inode number means another file in each namespace: %w", syscall.EOPNOTSUPP)
	}
	if c.view == nil {
		return c, name, nil
	}
	host, target, err := follow(c.view.Table, name)
	if err != nil {
		return nil, "", err
	}
	member, err := c.member(ctx, host)
	if err == nil && c.local != nil {
		member, err = member.As(c.local.name, c.local.uid)
	}
	return member, target, err
}

func (c *Client) member(ctx context.Context, host string) (*Client, error) {
	v := c.view
	if known, ok := v.members.Load(host); ok {
		return known.(*Client), nil
	}
	dialled := v.dialing.DoChan(host, func() (any, error) {
		if known, ok := v.members.Load(host); ok {
			return known, nil
		}
		s, err := c.settings.of(host)
		if err != nil {
			return nil, err
		}
		member, err := connect(c.life, s, c.asked, c.tally)
		if err != nil {
			return nil, fmt.Errorf("connect to %s: %w", host, err)
		}
		context.AfterFunc(c.life, func() { member.Close() })
		v.members.Store(host, member)
		return member, nil
	})
	select {
	case result := <-dialled:
		member, _ := result.Val.(*Client)
		return member, result.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// holds reports whether the mount table has links below a directory, which therefore exists whatever a cluster says.
func (v *view) holds(dir string) bool { return v != nil && len(v.Children(dir)) > 0 }

// pins reports whether a path is a link or leads to one, and so can be neither moved nor removed.
func (v *view) pins(name string) bool {
	return v != nil && slices.Contains(v.Children(path.Dir(name)), path.Base(name))
}

// madeUp describes a directory that only the mount table has.
func (v *view) madeUp(name, owner string) FileInfo {
	return FileInfo{Name: path.Base(name), Mode: fs.ModeDir | 0o555, Owner: owner, ModTime: v.made, AccessTime: v.made}
}

// withLinks adds to a page of a listing the links that belong in it. A link hides an entry of its name.
func (c *Client) withLinks(ctx context.Context, dir, after string, page []FileInfo, more bool) []FileInfo {
	links := slices.DeleteFunc(c.view.Children(dir), func(name string) bool {
		return name <= after || more && name > page[len(page)-1].Name
	})
	page = slices.DeleteFunc(page, func(info FileInfo) bool { return slices.Contains(links, info.Name) })
	for _, name := range links {
		info, err := c.Stat(ctx, path.Join(dir, name))
		if err != nil { // one cluster that is down must not hide the others
			info = c.view.madeUp(name, c.owner.user)
		}
		page = append(page, info)
	}
	slices.SortFunc(page, func(a, b FileInfo) int { return strings.Compare(a.Name, b.Name) })
	return page
}

// aloneHas reports whether an operation failed because a directory exists in the mount table alone.
func (v *view) aloneHas(dir string, err error) bool {
	return errors.Is(err, syscall.ENOENT) && v.holds(dir)
}

// explain gives the true cause of a failure to make a name in a directory that exists in the mount table alone.
func (v *view) explain(name string, err error) error {
	if v.aloneHas(path.Dir(name), err) {
		return pathError("make", name, fmt.Errorf("only the mount table has names here: %w", syscall.EACCES))
	}
	return err
}
