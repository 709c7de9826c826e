package daemon

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hdfslun/hdfslun/lun"
)

// watchInterval is how soon a gateway learns of a LUN that was made, renamed or deleted through another.
const watchInterval = 2 * time.Second

// watchStore plans anew whenever the store's LUNs have changed.
func (c *elected) watchStore() {
	var planned string
	for {
		select {
		case <-c.d.serving.Done():
			return
		case <-time.After(watchInterval):
		}
		if !c.d.ready.Load() {
			continue
		}
		infos, err := c.d.pool.List(c.d.serving)
		if err != nil || inventory(infos) == planned {
			continue // the survey reports a store that does not answer
		}
		if err := c.d.followStore(c.d.serving); err == nil || errors.As(err, new(appliedInPart)) {
			planned = inventory(infos)
		} else if c.d.serving.Err() == nil {
			c.d.log.Warn("could not follow a change of the store's LUNs", "error", err)
		}
	}
}

func inventory(infos []lun.Info) string {
	var all strings.Builder
	for _, info := range infos {
		fmt.Fprintln(&all, info.Name, info.ID)
		for _, snapshot := range info.Snapshots {
			fmt.Fprintln(&all, "@", snapshot.Name)
		}
	}
	return all.String()
}
