package lun

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/policy"
	"github.com/hdfslun/hdfslun/lun/internal/ring"
	"github.com/hdfslun/hdfslun/store"
)

// Open takes a LUN over and recovers it. If its owner lives, the error is an *OwnedError; a dead one is replaced at
// once if it had the same state directory, and otherwise after the pool's OwnerTimeout.
func (p *Pool) Open(ctx context.Context, name string, opt Options) (*LUN, error) {
	e, err := p.link.lookUp(ctx, name)
	if err != nil {
		return nil, err
	}
	return p.open(ctx, e, opt)
}

func (p *Pool) open(ctx context.Context, e *format.Entry, opt Options) (*LUN, error) {
	r, err := p.newRecovery(e, opt)
	if err != nil {
		return nil, err
	}
	o, notBefore, err := p.acquire(ctx, r.link, e, opt.Takeover)
	if err == nil {
		var l *LUN
		if l, err = r.takeOver(ctx, o, notBefore, true); err == nil {
			return l, nil
		}
		err = fmt.Errorf("opening LUN %q: %w", e.Name, err)
	}
	r.close()
	return nil, err
}

// acquire fences a LUN's owner, if that is dead or takeover is set. It also returns when the owner's lease is over.
func (p *Pool) acquire(ctx context.Context, k *link, e *format.Entry, takeover bool) (_ *owner, notBefore time.Time, err error) {
	if err := k.sprout(ctx, e); err != nil {
		return nil, notBefore, err
	}
	self := p.self()
	for {
		head, err := k.headOf(ctx, e)
		if err != nil {
			return nil, notBefore, err
		}
		// If this seat has fenced the owner already, and died before it could say so, there is nobody to wait for.
		owned := head.Owner != nil && head.Owner.Seat != self.Seat && head.versionEpoch() == head.Epoch
		if (owned || head.contested(self.Seat)) && !takeover {
			alive, err := k.watch(ctx, head, p.ownerTimeout)
			if err != nil {
				return nil, notBefore, err
			} else if alive != nil && alive.Owner != nil && alive.versionEpoch() == alive.Epoch {
				return nil, notBefore, &OwnedError{e.Name, *ownerOf(&alive.Head)}
			} else if alive != nil {
				continue
			}
		}
		o, err := k.fence(ctx, head, self.Seat)
		if errors.Is(err, store.ErrConflict) {
			continue
		}
		if old := head.Owner; old != nil && (old.Seat != self.Seat || old.Boot != self.Boot) {
			notBefore = time.Now().Add(leaseTime)
		}
		return o, notBefore, err
	}
}

// recovery is a LUN's local state on its way to being served.
type recovery struct {
	replayer
	pool  *Pool
	entry *format.Entry
	opt   Options
	ring  *ring.Ring
}

func (p *Pool) newRecovery(e *format.Entry, opt Options) (*recovery, error) {
	if opt.LogSize < NoLog || opt.IndexSize < 0 {
		return nil, invalid("options: a size is negative")
	}
	if err := p.enter(e); err != nil {
		return nil, err
	}
	staging, err := p.seat.openRing(e.ID(), p.tuning.ringSizeFor(e.ChunkSize))
	if err != nil {
		p.leave(e.ID())
		return nil, fmt.Errorf("using the state directory: %w", err)
	}
	table, err := p.seat.openTable(e.ID())
	if err != nil {
		p.leave(e.ID())
		return nil, errors.Join(fmt.Errorf("using the state directory: %w", err), staging.Close())
	}
	k := p.linkFor(e.Name)
	if why := table.Discarded(); why != "" {
		k.log.Warn("the table in the state directory is of no use; rebuilding it from the store", "reason", why)
	}
	return &recovery{replayer: replayer{state: newState(e.Shape, table), link: k}, pool: p, entry: e, opt: opt, ring: staging}, nil
}

func (r *recovery) close() {
	_, _ = r.ring.Close(), r.state.close() // only unmapping is left to fail
	r.pool.leave(r.entry.ID())
}

// takeOver finishes a recovery whose old owner has been fenced.
func (r *recovery) takeOver(ctx context.Context, o *owner, notBefore time.Time, withReserve bool) (*LUN, error) {
	// A big LUN takes a while to load, and others must see meanwhile that its owner lives.
	ctx, cancel := context.WithCancel(ctx)
	beating := make(chan struct{})
	go func() {
		defer close(beating)
		for sleep(ctx, r.pool.ownerTimeout/5) == nil {
			_ = o.touch(ctx) // if the LUN has been taken again, naming the new owner fails too
		}
	}()
	l, err := r.recover(ctx, o, notBefore, withReserve)
	cancel()
	<-beating
	if err != nil {
		r.loaded = false
		return nil, err
	}
	l.start()
	return l, nil
}

func (r *recovery) recover(ctx context.Context, o *owner, notBefore time.Time, withReserve bool) (*LUN, error) {
	head, p := o.head(), r.pool
	for size := p.space.chunkSize.Load(); size < head.ChunkSize && !p.space.chunkSize.CompareAndSwap(size, head.ChunkSize); {
		size = p.space.chunkSize.Load()
	}
	// Until its lease ends, a deposed NameNode may let the old owner acknowledge writes. So the log's end is read after.
	if time.Now().Before(notBefore) {
		_, _ = r.follow(ctx, head, false) // a head start; what fails here is tried again below
		if err := sleep(ctx, time.Until(notBefore)); err != nil {
			return nil, err
		}
	}
	var doubtful []*batch
	for try := 0; ; try++ {
		records, err := r.follow(ctx, head, true)
		if err == nil {
			doubtful, err = r.link.readDoubtful(ctx, r.file(r.at.File, format.KindLog), records)
		}
		if err == nil {
			break
		} else if !errors.Is(err, ErrDamaged) || try == 2 { // a standby's old log may be gone, or an unsynced end cut while it was read
			return nil, err
		}
	}
	if withReserve {
		if err := r.link.retry(ctx, "making the reserve", func() error { return p.space.tend(ctx) }); err != nil {
			return nil, err
		}
	}
	l := r.newLUN(o)
	if err := r.enthrone(ctx, l, doubtful); err != nil {
		l.commits.abort()
		l.stop(ErrClosed)
		return nil, err
	}
	return l, nil
}

func (r *recovery) newLUN(o *owner) *LUN {
	t := r.pool.tuning
	l := r.pool.newLUN(r.link, r.state, o, describe(r.entry, o.head()), r.opt)
	l.stage = stage{ring: r.ring, blocks: stagedBlocks{}, open: map[uint64]*group{}, cachingTerm: 1}
	l.commits.wake, l.commits.syncs = newBell(), make(chan pendingSync, 2*maxSyncs)
	l.cleaner.wake, l.cleaner.cleaning = newBell(), make(turn, 1)
	l.cleaner.limits = policy.Limits{Log: max(r.opt.LogSize, 0), Usual: t.usualBudget, Least: t.leastBudget}
	if r.opt.LogSize == NoLog {
		l.cleaner.limits.Log = t.leastBudget
	}
	if r.opt.IndexSize > 0 {
		l.cleaner.limits.Index = max(r.opt.IndexSize, minIndexSize)
	}
	c := &l.files
	c.wake, c.collecting, c.sweeping = newBell(), make(turn, 1), make(turn, 1)
	c.next, c.unborn = format.FirstNumber(o.epoch), map[format.Number]struct{}{}
	l.rebudget()
	return l
}

// enthrone makes the recovered disk the store's word. The old log's doubtful end, which may be on no disk yet, is
// copied into a new log; the head then states the old one's length, and names the new owner.
func (r *recovery) enthrone(ctx context.Context, l *LUN, doubtful []*batch) error {
	old, marks := l.owner.head(), r.marks
	if len(doubtful) > 0 {
		marks = doubtful[len(doubtful)-1].record.Marks
		if err := l.link.retry(ctx, "copying the end of the log", func() error { return l.copyRecords(ctx, doubtful) }); err != nil {
			return err
		}
	}
	self := r.pool.self()
	boot := fingerprint(self.Boot)
	staged, whole := r.usableRing(old, marks, boot, l.owner.epoch)
	log := l.commits.log
	err := l.changeRoot(ctx, func(h *format.Head) {
		if l.endLog(h, nil); log != nil {
			l.nameLog(h, log)
		}
		h.Dropped = h.Dropped || h.Owner != nil && marks.Caching && !whole
		h.Owner = self
	})
	if err != nil {
		return err
	}
	for _, b := range doubtful {
		if err := r.applyCopy(log, b); err != nil {
			return err
		}
	}
	if n := len(old.Root.Logs) - 1; n >= 0 && old.Root.Logs[n].Open {
		l.workers.Go(func() { l.releaseLog(l.ctx, r.file(old.Root.Logs[n].File, format.KindLog)) })
	}
	r.dead = nil

	info := l.Info()
	info.Owner = ownerOf(l.owner.head())
	l.info.Store(&info)
	l.resume(staged, boot)
	return nil
}

// usableRing returns the staged writes that continue the store's history, and whether those are all that there were.
func (r *recovery) usableRing(head *format.Head, marks format.Marks, boot, epoch uint64) (staged []ring.Entry, whole bool) {
	found := r.ring.Scan(marks.Complete, boot)
	last := marks.Complete
	if n := len(found.Entries); n > 0 {
		last = found.Entries[n-1].Seq
	}
	// A ring from before another owner's writes would undo them, and so would half a ring undo a chunk file that was
	// uploaded ahead of the log.
	if found.Epoch == 0 || found.Epoch < max(marks.Writer, head.Rewritten) || found.Epoch >= epoch || len(found.Entries) > 0 && last < marks.Highest {
		return nil, false
	}
	// After a power cut the ring's first page can be newer than its entries, whose numbers tell their own epoch.
	if len(found.Entries) > 0 && format.Number(found.Entries[0].Seq).Epoch() < head.Rewritten {
		return nil, false
	}
	return found.Entries, found.Whole
}

// copyRecords makes a log that starts with the given records, synced.
func (l *LUN) copyRecords(ctx context.Context, batches []*batch) error {
	var need int64
	for _, b := range batches {
		b.record.Offset, b.record.Synced = need, 0
		need = b.record.Header().End()
	}
	log, err := l.newLog(ctx, need)
	if err != nil {
		return err
	}
	for _, b := range batches {
		if err := log.append(ctx, b).synced(ctx); err != nil {
			log.abort()
			_ = l.owner.remove(ctx, []format.File{log.File}) // at once, since the store may be short of room
			log.abandonUnlessClosed()
			return asWriteFailure(err)
		}
	}
	log.opened, log.synced = time.Now(), log.size
	l.commits.log, l.commits.unvouched = log, true
	return nil
}

func (r *recovery) applyCopy(log *openLog, b *batch) error {
	r.at = format.Log{File: log.Number, Slot: log.slot}
	log.summary = format.AppendSummary(log.summary, &b.record)
	return r.applyAll([]format.Record{b.record})
}

// resume stages again what the ring still held.
func (l *LUN) resume(staged []ring.Entry, boot uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, now := &l.stage, time.Now()
	if l.commits.log != nil {
		l.files.born(l.commits.log.Number)
	}
	l.commits.marks, s.seq, s.lastUsed = l.st.marks, l.st.marks.Complete, now
	s.flushTo = s.seq
	if len(staged) > 0 {
		s.flushTo = staged[len(staged)-1].Seq
	}
	s.ring.Start(l.owner.epoch, boot, s.flushTo, staged)
	// Until those writes are in the store, it must go on saying that some may be missing.
	s.wantCaching = l.st.marks.Caching && len(staged) > 0
	for _, e := range staged {
		l.enqueue(e, now)
	}
	l.rebudget()
}

func (l *LUN) start() {
	l.pool.serve(l)
	l.pool.space.changed.ring()
	for _, worker := range []func(){l.writeRecords, l.applyRecords, l.keepAlive, l.keepClean, l.keepCheckpoints, l.keepCollecting, l.keepSweeping} {
		l.workers.Go(worker)
	}
}
