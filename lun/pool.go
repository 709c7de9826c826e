package lun

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/blockcache"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// Pool is the LUNs of one store, as one process sees them. It is safe for concurrent use, and so are many pools on
// one store.
type Pool struct {
	link         *link
	seat         seat
	space        *space
	tuning       *tuning
	address      string
	ownerTimeout time.Duration

	cache       *blockcache.Cache // nil for none
	cacheSize   int64
	directories *memo[format.File, format.Directory]
	rootFiles   *memo[format.ID, fileSet]

	mu       sync.Mutex
	taken    map[format.ID]*LUN // those whose local state is in use; nil while opening or following
	owned    atomic.Int64
	unwatch  func() // stops the watch on the store's space
	watchers sync.WaitGroup
}

// Info describes a LUN.
type Info struct {
	Name        string         `json:"name"`
	ID          string         `json:"id"` // 32 hex digits; it never changes
	Size        int64          `json:"size"`
	ChunkSize   int64          `json:"chunk_size"`
	SectorSize  int            `json:"sector_size"`
	Compression string         `json:"compression"`
	Created     time.Time      `json:"created"`
	Origin      string         `json:"origin,omitempty"` // for a clone, NAME@SNAPSHOT
	Owner       *Owner         `json:"owner,omitempty"`  // nil after a clean stop; it may have died since
	Snapshots   []SnapshotInfo `json:"snapshots,omitempty"`
}

// Owner describes the process that has a LUN open.
type Owner struct {
	Host    string    `json:"host"`
	PID     int       `json:"pid"`
	Address string    `json:"address,omitempty"`
	Since   time.Time `json:"since"`
	Epoch   uint64    `json:"epoch"` // higher for each owner than for the one before
}

// PoolSpace is a store's room, in bytes of data.
type PoolSpace struct {
	Total  int64 `json:"total"`
	Free   int64 `json:"free"`
	Usable int64 `json:"usable"` // the size that a new LUN could fill, leaving room for its log and the reserve
}

// NewPool returns the pool of a store. It touches neither the store nor the state directory.
func NewPool(st Store, opt PoolOptions) (*Pool, error) {
	if opt.CacheSize < 0 || opt.OwnerTimeout < 0 {
		return nil, invalid("pool options: a size or a time is negative")
	}
	return newPool(st, opt, &dirSeat{stateDir: opt.StateDir}, &defaultTuning), nil
}

func newPool(st Store, opt PoolOptions, seat seat, t *tuning) *Pool {
	log := cmp.Or(opt.Logger, slog.New(slog.DiscardHandler))
	p := &Pool{
		seat: seat, space: newSpace(st, log, t.reserve), tuning: t, address: opt.Address,
		ownerTimeout: cmp.Or(opt.OwnerTimeout, 6*time.Second), cacheSize: opt.CacheSize,
		directories: newMemo[format.File, format.Directory](directoryBytes),
		rootFiles:   newMemo[format.ID, fileSet](32 << 20),
		taken:       map[format.ID]*LUN{},
	}
	p.link = &link{Store: st, space: p.space, log: log, troubles: map[*trouble]struct{}{}}
	if opt.CacheSize >= BlockSize {
		p.cache = blockcache.New(opt.CacheSize)
	}
	return p
}

// linkFor returns a link that keeps one LUN's accounts.
func (p *Pool) linkFor(name string) *link {
	return &link{Store: p.link.Store, space: p.space, log: p.link.log.With("lun", name), troubles: map[*trouble]struct{}{}}
}

// Close frees the pool, whose LUNs and followers must have been closed.
func (p *Pool) Close() error {
	p.watchers.Wait()
	if p.cache != nil {
		p.cache.Close()
	}
	return p.seat.leave()
}

// Space reports the store's room.
func (p *Pool) Space(ctx context.Context) (PoolSpace, error) {
	if err := p.link.retry(ctx, "measuring the store", func() error { return p.space.measure(ctx) }); err != nil {
		return PoolSpace{}, err
	}
	free := p.space.free.Load()
	usable := (free - min(p.tuning.reserve+DefaultChunkSize, free/4)) / 100 * 73
	return PoolSpace{Total: p.space.total.Load(), Free: free, Usable: usable &^ (1<<20 - 1)}, nil
}

func describe(e *format.Entry, h *format.Head) Info {
	info := Info{
		Name: e.Name, ID: e.ID().String(), Size: h.Root.Size, ChunkSize: e.ChunkSize, SectorSize: e.SectorSize,
		Compression: e.Compression, Created: e.Created, Origin: e.Origin, Owner: ownerOf(h),
	}
	for i := range e.Snapshots {
		info.Snapshots = append(info.Snapshots, describeSnapshot(&e.Snapshots[i]))
	}
	return info
}

func ownerOf(h *format.Head) *Owner {
	if o := h.Owner; o != nil {
		return &Owner{Host: o.Host, PID: o.PID, Address: o.Address, Since: o.Since, Epoch: h.Epoch}
	}
	return nil
}

func (p *Pool) describe(ctx context.Context, e *format.Entry) (Info, error) {
	head, err := p.link.headOf(ctx, e)
	if err != nil {
		return Info{}, fmt.Errorf("LUN %q: %w", e.Name, err)
	}
	return describe(e, &head.Head), nil
}

// List describes the LUNs, in the order of their names.
func (p *Pool) List(ctx context.Context) ([]Info, error) {
	c, err := p.link.loadCatalog(ctx)
	if err != nil {
		return nil, err
	}
	var infos []Info
	for _, e := range c.LUNs {
		if e.State != "" {
			continue
		}
		info, err := p.describe(ctx, e)
		if errors.Is(err, ErrDamaged) { // it is listed, with no size, so that the others can be served and it can be checked
			info = describe(e, &format.Head{})
		} else if errors.Is(err, ErrNotFound) {
			continue
		} else if err != nil {
			return nil, err
		}
		infos = append(infos, info)
	}
	slices.SortFunc(infos, func(a, b Info) int { return cmp.Compare(a.Name, b.Name) })
	return infos, nil
}

// Info describes one LUN.
func (p *Pool) Info(ctx context.Context, name string) (Info, error) {
	e, err := p.link.lookUp(ctx, name)
	if err != nil {
		return Info{}, err
	}
	return p.describe(ctx, e)
}

func newID() (id format.ID) {
	rand.Read(id[:])
	return id
}

// Create makes a LUN. It is thin: it stores next to nothing until it is written.
func (p *Pool) Create(ctx context.Context, name string, s Spec) (Info, error) {
	e, err := p.create(ctx, name, s, "")
	if err != nil {
		return Info{}, err
	}
	return p.describe(ctx, e)
}

func (p *Pool) create(ctx context.Context, name string, s Spec, state format.State) (*format.Entry, error) {
	if err := cmp.Or(CheckName(name), CheckSpec(s)); err != nil {
		return nil, err
	}
	if s = s.withDefaults(); s.Size == 0 {
		space, err := p.Space(ctx)
		if err != nil {
			return nil, err
		}
		if s.Size = min(space.Usable, MaxSize); s.Size <= 0 {
			return nil, fmt.Errorf("sizing LUN %q: %w", name, ErrFull)
		}
	}
	shape := format.Shape{Lineage: format.Lineage{{ID: newID(), From: 1}}, ChunkSize: s.ChunkSize, SectorSize: s.SectorSize, Compression: s.Compression}
	return p.add(ctx, name, shape.ID(), func(*catalog) (*format.Entry, error) {
		return &format.Entry{Shape: shape, State: state, Seed: &format.Root{Size: s.Size}}, nil
	})
}

// add puts a new LUN in the catalog, and gives it its head.
func (p *Pool) add(ctx context.Context, name string, id format.ID, build func(*catalog) (*format.Entry, error)) (*format.Entry, error) {
	c, err := p.link.editCatalog(ctx, func(c *catalog) error {
		if c.ByID(id) != nil {
			return errUnchanged
		}
		e, err := build(c)
		if err = cmp.Or(err, c.checkFree(name)); err != nil {
			return err
		}
		e.Name, e.Created = name, time.Now().UTC()
		c.LUNs = append(c.LUNs, e)
		return nil
	})
	if err != nil {
		return nil, err
	}
	e := c.ByID(id)
	return e, p.link.sprout(ctx, e)
}

// Import makes a LUN and has fill write it. The name appears only once that has succeeded and all is flushed.
func (p *Pool) Import(ctx context.Context, name string, s Spec, fill func(*LUN) error) (info Info, err error) {
	e, err := p.create(ctx, name, s, format.Importing)
	if err != nil {
		return Info{}, err
	}
	l, err := p.open(ctx, e, Options{})
	if err == nil {
		if err = fill(l); err == nil {
			err = l.Flush(ctx)
		}
		if err == nil {
			err = l.editOwnEntry(ctx, func(c *catalog, e *format.Entry) error {
				if e.State == "" {
					return errUnchanged
				}
				err := c.checkFree(name)
				e.State = ""
				return err
			})
		}
		if err == nil {
			info = l.Info()
			info.Owner = nil
			return info, l.Close(ctx)
		}
		l.Abandon()
	}
	// If this fails too, a later sweep does it.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	if deleted, _ := p.link.markDeleted(ctx, e.ID(), format.Importing); deleted {
		p.seat.forget(e.ID())
		_, _ = p.sweepOwnerless(ctx, true)
	}
	return Info{}, err
}

// Rename changes a LUN's name, and keeps its identity. The LUN may be open.
func (p *Pool) Rename(ctx context.Context, name, newName string) error {
	if err := CheckName(newName); err != nil {
		return err
	}
	e, err := p.link.lookUp(ctx, name)
	if err != nil {
		return err
	}
	tried := false
	_, err = p.link.editCatalog(ctx, func(c *catalog) error {
		now, err := c.living(e.ID())
		if err != nil {
			return err
		} else if tried && now.Name == newName {
			return errUnchanged
		}
		err = c.checkFree(newName)
		now.Name, tried = newName, true
		return err
	})
	if l := p.opened(e.ID()); l != nil && err == nil {
		info := l.Info()
		info.Name = newName
		l.info.Store(&info)
	}
	return err
}

// Delete removes a LUN that nobody serves, with its snapshots. Its clones live on.
func (p *Pool) Delete(ctx context.Context, name string) error {
	e, err := p.link.lookUp(ctx, name)
	if err != nil {
		return err
	}
	if err := p.enter(e); err != nil {
		return err
	}
	defer p.leave(e.ID())
	if _, _, err := p.acquire(ctx, p.link, e, false); err != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	if _, err := p.link.markDeleted(ctx, e.ID(), ""); err != nil {
		return err
	}
	p.seat.forget(e.ID())
	_, err = p.sweepOwnerless(ctx, true)
	return err
}

// enter reserves a LUN's local state for one use.
func (p *Pool) enter(e *format.Entry) error {
	if _, _, err := p.seat.take(); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, ok := p.taken[e.ID()]; ok {
		return &OwnedError{e.Name, *ownerOf(&format.Head{Owner: p.self()})}
	}
	p.taken[e.ID()] = nil
	return nil
}

// serve notes that a LUN is open. While any is, the pool looks after the store's space.
func (p *Pool) serve(l *LUN) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.taken[l.st.ID()] = l; p.owned.Add(1) == 1 {
		ctx, cancel := context.WithCancel(context.Background())
		p.unwatch = cancel
		p.watchers.Go(func() { p.space.watch(ctx) })
	}
}

func (p *Pool) leave(id format.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.taken[id] != nil && p.owned.Add(-1) == 0 {
		p.unwatch()
	}
	delete(p.taken, id)
}

// opened returns a LUN that this pool has open, or nil.
func (p *Pool) opened(id format.ID) *LUN {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.taken[id]
}

// self describes this process. The seat has been taken.
func (p *Pool) self() *format.Owner {
	host, _ := os.Hostname()
	seat, boot, _ := p.seat.take()
	return &format.Owner{Host: host, PID: os.Getpid(), Address: p.address, Since: time.Now().UTC(), Seat: seat, Boot: boot}
}
