package fusefs

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// trash is a user's trash in their home, or in an encryption zone.
type trash struct {
	user user
	root string
}

// trashFor returns where a deleted file goes, or nil if it goes for good: one in the trash, or with the trash in it.
func (t *paths) trashFor(u user, file string) (*trash, error) {
	if !t.opt.Trash {
		return nil, nil
	}
	root, err := u.TrashRoot(t.ctx, file)
	if err != nil || strings.HasPrefix(root+"/", file+"/") || strings.HasPrefix(file, root+"/") {
		return nil, err
	}
	return &trash{u, root}, nil
}

// likeness makes the directory that stands for dir in the trash.
func (b *trash) likeness(ctx context.Context, dir string) (string, error) {
	likeness := path.Join(b.root, "Current", dir)
	err := b.user.MkdirAll(ctx, likeness, 0o700)
	if errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.EEXIST) { // a file of that name was deleted earlier
		likeness = path.Join(b.root, "Current", strconv.FormatInt(time.Now().Unix(), 10), dir)
		err = b.user.MkdirAll(ctx, likeness, 0o700)
	}
	return likeness, trashError(err)
}

func (b *trash) take(ctx context.Context, file string) error {
	dir, err := b.likeness(ctx, path.Dir(file))
	if err != nil {
		return err
	}
	name := path.Base(file)
	for _, suffix := range []string{"", ".1", ".2", ".3", "." + strconv.FormatInt(time.Now().UnixMicro(), 10)} {
		stem := strings.ToValidUTF8(name[:min(len(name), maxName-len(suffix))], "")
		if err = b.user.Rename(ctx, file, path.Join(dir, stem+suffix)); !errors.Is(err, syscall.EEXIST) {
			break
		}
	}
	return err
}

// trashError keeps a trash that cannot be made from looking like a file that is gone, which rm -f would pass over.
func trashError(err error) error {
	if isMissing(err) {
		return fmt.Errorf("make the trash: %s: %w", err.Error(), syscall.EACCES)
	}
	return err
}
