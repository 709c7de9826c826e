package hdfsclient

import (
	"context"
	"errors"
	"path"
	"sync/atomic"
	"syscall"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// Space is the room under a path, in bytes of file contents at this client's replication.
type Space struct {
	Total, Free      int64
	Files, FreeFiles int64  // the tightest name quota and what is left of it; both 0 without one
	QuotaDir         string // the directory whose quota limits Free, or "" if the disks do

	ClusterTotal, ClusterFree int64 // whatever the quotas say
}

// Space reports the room under a directory, within the quotas on it and above it that the user may read. What others
// have lately used of a quota above it may not be counted yet.
func (c *Client) Space(ctx context.Context, dir string) (Space, error) {
	return c.space(ctx, dir, false)
}

// space is Space. A directory that is the caller's own is measured afresh, however large, while a quota limits it.
func (c *Client) space(ctx context.Context, dir string, own bool) (s Space, err error) {
	measure := func(c *Client, dir string) error {
		var stats wire.StatsResponse
		if err := c.ask(ctx, "getFsStats", &wire.Empty{}, &stats); err != nil {
			return err
		}
		s = Space{Total: stats.Capacity, Free: stats.Remaining, ClusterTotal: stats.Capacity, ClusterFree: stats.Remaining}
		return c.quotas.apply(ctx, c, dir, own, s.limit)
	}
	if err = c.at(ctx, "measure the space under", dir, measure); c.view.aloneHas(dir, err) {
		err = pathError("measure the space under", dir, measure(c, "/"))
	}
	for _, bytes := range []*int64{&s.Total, &s.Free, &s.ClusterTotal, &s.ClusterFree} {
		*bytes /= int64(c.opt.Replication)
	}
	return s, err
}

func (s *Space) limit(dir string, q wire.QuotaUsage) {
	if q.SpaceQuota >= 0 {
		s.Total = min(s.Total, q.SpaceQuota)
		if free := max(0, q.SpaceQuota-max(0, q.Space)); free < s.Free {
			s.Free, s.QuotaDir = free, dir
		}
	}
	if free := max(0, q.NameQuota-max(0, q.Names)); q.NameQuota > 0 && (s.Files == 0 || free < s.FreeFiles) {
		s.Files, s.FreeFiles = q.NameQuota, free
	}
}

const (
	maxQuotas = 1024
	// smallTree is how many names a NameNode walks in about a millisecond.
	smallTree = 20_000
	// A tree that is not the caller's own is walked again only if that may matter, and then after restAtLeast, or
	// restPerName for each name in it. One with a quota that has ample room is left for restAtMost.
	restAtLeast = time.Minute
	restPerName = time.Millisecond
	restAtMost  = time.Hour
	// ownRest is how soon a new quota on a large tree of the caller's own is noticed.
	ownRest = 5 * time.Minute
)

// quotaBook remembers quotas. To tell an ordinary user a directory's quota, even that there is none, the NameNode walks
// all that is under it, and holds up every writer of the cluster meanwhile. So the directories above are asked about
// once, and their use is then reckoned from how the directory below has grown.
type quotaBook struct {
	turn    *semaphore.Weighted // one walk at a time; it guards the entries
	entries *lru.Cache[quotaKey, *quota]
	hit     atomic.Int64 // when a call last failed for a quota, in Unix nanoseconds
	now     func() time.Time
}

type quotaKey struct{ user, dir string }

// quota is the NameNode's last word on a directory.
type quota struct {
	wire.QuotaUsage
	known bool // else the NameNode would not say
	asked time.Time
	// below is the use of the directory that was being measured, when this one was first applied to it.
	below     wire.QuotaUsage
	belowName string
}

var noQuota = wire.QuotaUsage{NameQuota: -1, SpaceQuota: -1}

func newQuotaBook() *quotaBook {
	entries, _ := lru.New[quotaKey, *quota](maxQuotas) // fails only for a size of 0
	return &quotaBook{turn: semaphore.NewWeighted(1), entries: entries, now: time.Now}
}

// exceeded notes that some quota is used up, which may be one that the book does not know.
func (b *quotaBook) exceeded() { b.hit.Store(b.now().UnixNano()) }

func (b *quotaBook) entry(c *Client, dir string) *quota {
	key := quotaKey{c.user, dir}
	q, ok := b.entries.Get(key)
	if !ok {
		q = &quota{QuotaUsage: noQuota}
		b.entries.Add(key, q)
	}
	return q
}

// apply calls limit for dir and the directories above it. The root is left out: its tree is the whole cluster.
func (b *quotaBook) apply(ctx context.Context, c *Client, dir string, own bool, limit func(string, wire.QuotaUsage)) error {
	if dir == "/" {
		return nil
	}
	if err := b.turn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer b.turn.Release(1)
	self := b.entry(c, dir)
	cheap := self.known && self.Names <= smallTree
	if cheap || b.due(self, self.QuotaUsage) || own && (self.known && b.limited(c, dir) || b.now().Sub(self.asked) >= ownRest) {
		err := b.ask(ctx, c, dir, self)
		if errors.Is(err, syscall.ENOENT) || own && err != nil && !errors.As(err, new(*rpc.Error)) {
			self.asked = time.Time{}
			return err
		}
	}
	limit(dir, self.QuotaUsage)
	// Whatever keeps the user from one tree lies in each tree around it.
	for at, q := path.Dir(dir), self; at != "/" && q.known; at = path.Dir(at) {
		if q = b.entry(c, at); b.due(q, q.grown(dir, self)) {
			_ = b.ask(ctx, c, at, q) // any failure means that no quota is known
		}
		limit(at, q.grown(dir, self))
	}
	return ctx.Err()
}

// limited reports whether a quota is known on dir or above it.
func (b *quotaBook) limited(c *Client, dir string) bool {
	for ; dir != "/"; dir = path.Dir(dir) {
		if q, ok := b.entries.Peek(quotaKey{c.user, dir}); ok && (q.SpaceQuota >= 0 || q.NameQuota >= 0) {
			return true
		}
	}
	return false
}

// due reports whether to ask about a directory, whose use is believed to be as given.
func (b *quotaBook) due(q *quota, use wire.QuotaUsage) bool {
	age := b.now().Sub(q.asked)
	tight := func(used, quota int64) bool { return quota >= 0 && used >= quota-quota/4 }
	switch {
	case q.asked.IsZero():
		return true
	case age < max(restAtLeast, time.Duration(q.Names)*restPerName):
		return false
	case b.hit.Load() > q.asked.UnixNano():
		return q.known
	}
	return tight(use.Space, use.SpaceQuota) || tight(use.Names, use.NameQuota) || age >= restAtMost && (q.SpaceQuota >= 0 || q.NameQuota >= 0)
}

// ask keeps what it knew if the NameNode does not answer.
func (b *quotaBook) ask(ctx context.Context, c *Client, dir string, q *quota) error {
	var resp wire.QuotaResponse
	c.calls.Add(1)
	err := c.namenode.Costly(ctx, "getQuotaUsage", &wire.Name{Name: dir}, &resp)
	switch {
	case err == nil:
		*q = quota{QuotaUsage: resp.Usage, known: true}
	case errors.As(err, new(*rpc.Error)):
		*q = quota{QuotaUsage: noQuota}
	}
	q.asked = b.now()
	return err
}

// grown returns a directory's use, with what has been added to one below it since the NameNode was asked.
func (q *quota) grown(name string, below *quota) wire.QuotaUsage {
	if q.belowName != name {
		q.belowName, q.below = name, below.QuotaUsage
	}
	use := q.QuotaUsage
	use.Space += below.Space - q.below.Space
	use.Names += below.Names - q.below.Names
	return use
}
