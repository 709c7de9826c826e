package register

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfslun/hdfslun/store"
)

// RemoveIf moves the files into the version's directory, which a replaced holder cannot do, and deletes them there.
func (c *Cells) RemoveIf(ctx context.Context, key string, v State, names []string) error {
	var err error
	if len(names) > 1 {
		err = c.removeTogether(ctx, key, v, names)
	}
	// A full disk, or a quota of names, may have no room for one more directory.
	if len(names) <= 1 || errors.Is(err, store.ErrFull) {
		err = c.removeSingly(ctx, key, v, names)
	}
	if err == nil {
		// If the version's directory is still there, a rename that found nothing had no file to move.
		err = c.tidy(ctx, key, v)
	}
	return conflictIfGone(err)
}

func trashName(v State) string {
	return formatName("trash", v.Token, rand.Uint64())
}

func (c *Cells) removeSingly(ctx context.Context, key string, v State, names []string) error {
	for _, name := range names {
		trash := versionDir(key, v) + "/" + trashName(v)
		err := c.tree.Rename(ctx, name, trash)
		if err == nil {
			err = c.tree.Remove(ctx, trash)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// removeTogether gathers the files in one trash directory, and leaves that to tidy.
func (c *Cells) removeTogether(ctx context.Context, key string, v State, names []string) error {
	base := trashName(v)
	c.filling.Store(base, nil)
	defer c.filling.Delete(base)
	trash := versionDir(key, v) + "/" + base
	if err := c.tree.Mkdir(ctx, trash); err != nil {
		return err
	}
	var missed []string
	for i, name := range names {
		if err := c.tree.Rename(ctx, name, trash+"/"+strconv.Itoa(i)); errors.Is(err, fs.ErrNotExist) {
			missed = append(missed, name)
		} else if err != nil {
			return err
		}
	}
	// What was missing may have been the trash directory, tidied away by another client that has the same version.
	return c.removeSingly(ctx, key, v, missed)
}

// tidy deletes the garbage in v's directory. It spares values written under v: their swaps may still succeed.
func (c *Cells) tidy(ctx context.Context, key string, v State) error {
	dir := versionDir(key, v)
	entries, err := c.tree.List(ctx, dir)
	if err != nil {
		return err
	}
	// An NFS client may follow the old name into a directory that has been renamed, where a successor's value looks like
	// garbage. What was listed while v was still current is garbage for ever.
	entries = slices.DeleteFunc(entries, func(e store.Entry) bool { return !c.isGarbage(e.Name, v) })
	if slices.ContainsFunc(entries, func(e store.Entry) bool { return strings.HasPrefix(e.Name, "value") }) {
		if _, err := c.tree.Stat(ctx, dir); err != nil {
			return err
		}
	}
	for _, entry := range entries {
		if err := c.tree.Remove(ctx, dir+"/"+entry.Name); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cells) isGarbage(name string, v State) bool {
	if value, ok := parseValueName(name); ok {
		return value.token != v.Value && value.holder != v.Token
	}
	_, inUse := c.filling.Load(name)
	return !inUse && parseName(name, "trash", new(uint64), new(uint64))
}
