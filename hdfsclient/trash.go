package hdfsclient

import (
	"context"
	"path"
	"strings"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// TrashRoot returns the user's trash for a path, as Hadoop's shell chooses it: /user/NAME/.Trash or, since nothing can
// be moved out of an encryption zone, ZONE/.Trash/NAME. It makes a call only on a cluster that has a key server.
func (c *Client) TrashRoot(ctx context.Context, name string) (string, error) {
	trash, dir := path.Join("/user", c.user, ".Trash"), path.Dir(name)
	err := c.at(ctx, "find the trash for", dir, func(c *Client, target string) error {
		if c.keyProvider() == "" {
			return nil
		}
		var resp wire.ZoneResponse
		if err := c.ask(ctx, "getEZForPath", &wire.Name{Name: target}, &resp); err != nil || resp.Zone == nil {
			return err
		}
		// A mount table may show the zone under another name.
		if inside, ok := strings.CutPrefix(target, strings.TrimSuffix(resp.Zone.Path, "/")); ok && strings.HasSuffix(dir, inside) {
			trash = path.Join("/", strings.TrimSuffix(dir, inside), ".Trash", c.user)
		}
		return nil
	})
	return trash, err
}
