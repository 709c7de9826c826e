package doctor

import (
	"bytes"
	"context"
	"crypto/rand"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/internal/base/units"
)

const (
	leastRoom = 256 << 20 // the reserve, a log file and a few chunks
	ampleRoom = 2 << 30   // a log at its smallest default budget, and as much data

	syncs     = 21
	syncSize  = 4 << 10
	syncsTime = 5 * time.Second // after which fewer will do
	slowSync  = 50 * time.Millisecond
)

func scratchName() string { return ".hdfslun-doctor-" + rand.Text() }

// judgeRoom judges the free bytes of a place, such as "in /data". More is how to get more.
func judgeRoom(free int64, place, more string) Finding {
	switch {
	case free < leastRoom:
		return failure("only %s free %s", units.Format(free), place).cure("%s", more)
	case free < ampleRoom:
		return warning("only %s free %s", units.Format(free), place).cure("%s", more)
	}
	return ok("%s free %s", units.Format(free), place)
}

// scratch is a new file in a store.
type scratch struct {
	appendAndSync func(p []byte) error
	readBack      func(p []byte) error
}

// timeSyncs does what a LUN's log does for a flush, and judges how long that takes.
func timeSyncs(ctx context.Context, file scratch, dir string) Finding {
	var written []byte
	var times []time.Duration
	for deadline := time.Now().Add(syncsTime); len(times) == 0 || len(times) < syncs && time.Now().Before(deadline) && ctx.Err() == nil; {
		block := make([]byte, syncSize)
		rand.Read(block)
		start := time.Now()
		if err := file.appendAndSync(block); err != nil {
			return cannotWrite(dir, err)
		}
		written, times = append(written, block...), append(times, time.Since(start))
	}
	read := make([]byte, len(written))
	if err := file.readBack(read); err != nil {
		return failure("cannot read back a file in %s: %v", dir, err).cure("look at the logs of the store's servers")
	}
	if !bytes.Equal(read, written) {
		return failure("a file in %s reads back with other bytes", dir).cure("keep no data there until its disks and network are tested")
	}
	slices.Sort(times)
	median := times[len(times)/2].Round(10 * time.Microsecond)
	if median > slowSync {
		return warning("a synced 4 KiB write in %s takes %v", dir, median).
			cure("each flush will take as long: look for busy disks or a slow network, and leave the write cache on")
	}
	return ok("a synced 4 KiB write in %s takes %v, and reads back", dir, median)
}

func cannotWrite(dir string, err error) Finding {
	return failure("cannot write a file in %s: %v", dir, err).cure("mend what is reported above, or look at the logs of the store's servers")
}
