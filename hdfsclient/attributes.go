package hdfsclient

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"unicode/utf8"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// xattrNamespaces is in the order of XAttrNamespaceProto.
var xattrNamespaces = []string{"user", "trusted", "security", "system", "raw"}

// xattrAnyFlags is XATTR_CREATE with XATTR_REPLACE, which have Linux's values. To HDFS the two together mean either.
const xattrAnyFlags = 3

func (c *Client) onXAttr(ctx context.Context, op, path, name string, do func(*Client, *wire.XAttrRequest) error) error {
	return c.at(ctx, op+" the attribute "+name+" of", path, func(c *Client, path string) error {
		prefix, rest, _ := strings.Cut(name, ".")
		namespace := slices.Index(xattrNamespaces, prefix)
		switch {
		case namespace < 0:
			return syscall.EOPNOTSUPP
		case rest == "" || !utf8.ValidString(rest):
			return syscall.EINVAL
		}
		return do(c, &wire.XAttrRequest{Path: path, XAttr: &wire.XAttr{Namespace: namespace, Name: rest}})
	})
}

// GetXAttr returns an extended attribute, or ENODATA. Its name starts with a namespace, as in "user.colour".
func (c *Client) GetXAttr(ctx context.Context, path, name string) ([]byte, error) {
	var resp wire.XAttrsResponse
	err := c.onXAttr(ctx, "get", path, name, func(c *Client, req *wire.XAttrRequest) error {
		if err := c.ask(ctx, "getXAttrs", req, &resp); err != nil || len(resp.XAttrs) > 0 {
			return err
		}
		return syscall.ENODATA
	})
	if err != nil {
		return nil, err
	}
	return resp.XAttrs[0].Value, nil
}

// XAttrs returns all extended attributes that the user may see.
func (c *Client) XAttrs(ctx context.Context, path string) (map[string][]byte, error) {
	var resp wire.XAttrsResponse
	err := c.at(ctx, "list the attributes of", path, func(c *Client, path string) error {
		return c.ask(ctx, "getXAttrs", &wire.XAttrRequest{Path: path}, &resp)
	})
	if err != nil && !c.view.aloneHas(path, err) {
		return nil, err
	}
	attrs := make(map[string][]byte, len(resp.XAttrs))
	for _, attr := range resp.XAttrs {
		if uint(attr.Namespace) < uint(len(xattrNamespaces)) {
			attrs[xattrNamespaces[attr.Namespace]+"."+attr.Name] = attr.Value
		}
	}
	return attrs, nil
}

// SetXAttr sets an extended attribute. flags is XATTR_CREATE, XATTR_REPLACE or 0.
func (c *Client) SetXAttr(ctx context.Context, path, name string, value []byte, flags int) error {
	return c.onXAttr(ctx, "set", path, name, func(c *Client, req *wire.XAttrRequest) error {
		req.XAttr.Value, req.Flags = value, cmp.Or(flags&xattrAnyFlags, xattrAnyFlags)
		err := c.change(ctx, "setXAttr", req, nil)
		if c.mayHaveRun(err) && errors.Is(err, syscall.EEXIST) {
			if stored, getErr := c.GetXAttr(ctx, req.Path, name); getErr == nil && bytes.Equal(stored, value) {
				return nil
			}
		}
		return err
	})
}

// RemoveXAttr removes an extended attribute, or fails with ENODATA.
func (c *Client) RemoveXAttr(ctx context.Context, path, name string) error {
	return c.onXAttr(ctx, "remove", path, name, func(c *Client, req *wire.XAttrRequest) error {
		if err := c.change(ctx, "removeXAttr", req, nil); !c.mayHaveRun(err) || !errors.Is(err, syscall.ENODATA) {
			return err
		}
		return nil
	})
}

// ACLKind says whom an entry of an ACL is about.
type ACLKind uint8

// The kinds, in the order of AclEntryTypeProto.
const (
	ACLUser ACLKind = iota
	ACLGroup
	ACLMask
	ACLOther
)

// ACLEntry is a line of an access control list.
type ACLEntry struct {
	Default bool
	Kind    ACLKind
	Name    string // "" for the owner, the owning group, the mask and others
	Perm    uint8  // rwx
}

// ACL returns the whole list as getfacl shows it, with the entries that the mode implies.
func (c *Client) ACL(ctx context.Context, path string) ([]ACLEntry, error) {
	var resp wire.ACLResponse
	err := c.at(ctx, "get the ACL of", path, func(c *Client, path string) error {
		return c.ask(ctx, "getAclStatus", &wire.Name{Name: path}, &resp)
	})
	if err != nil {
		return nil, err
	}
	var access, defaults []ACLEntry
	for _, e := range resp.Status.Entries {
		if entry := (ACLEntry{e.Default, ACLKind(e.Kind), e.Name, e.Perm}); e.Default {
			defaults = append(defaults, entry)
		} else {
			access = append(access, entry)
		}
	}
	implied := func(kind ACLKind, shift int) []ACLEntry {
		return []ACLEntry{{Kind: kind, Perm: uint8(resp.Status.Permission.Bits >> shift & 7)}}
	}
	middle := ACLGroup
	if len(access) > 0 { // then the mode's group bits are the mask
		middle = ACLMask
	}
	return slices.Concat(implied(ACLUser, 6), access, implied(middle, 3), implied(ACLOther, 0), defaults), nil
}

// SetACL sets a list such as ACL returns. A part that is left out, the access or the default entries, is kept.
func (c *Client) SetACL(ctx context.Context, path string, acl []ACLEntry) error {
	req := wire.ACLRequest{Path: path}
	for _, e := range acl {
		if e.Kind > ACLOther || e.Perm > 7 {
			return pathError("set the ACL of", path, syscall.EINVAL)
		}
		req.Entries = append(req.Entries, wire.ACLEntry{Kind: uint8(e.Kind), Default: e.Default, Perm: e.Perm, Name: e.Name})
	}
	return c.update(ctx, "set the ACL of", "setAcl", &req, &req.Path)
}
