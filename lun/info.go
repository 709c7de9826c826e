package lun

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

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

// describe leaves out the snapshots whose list is damaged, which Check reports.
func (p *Pool) describe(ctx context.Context, e *format.Entry) (Info, error) {
	whole, head, err := p.store.WithSnapshots(ctx, e)
	if head == nil && err == nil {
		head, err = p.store.HeadOf(ctx, e)
	}
	if head == nil || err != nil && !errors.Is(err, ErrDamaged) {
		return Info{}, fmt.Errorf("LUN %q: %w", e.Name, err)
	}
	return describe(whole, &head.Head), nil
}

// List describes the LUNs, in the order of their names.
func (p *Pool) List(ctx context.Context) ([]Info, error) {
	c, err := p.store.LoadCatalog(ctx)
	if err != nil {
		return nil, err
	}
	var infos []Info
	for _, e := range c.LUNs {
		if e.State != "" {
			continue
		}
		info, err := p.describe(ctx, e)
		if errors.Is(err, ErrDamaged) || errors.Is(err, ErrFormat) { // it is listed, with no size, so that the others can be served and it can be checked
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
	e, err := p.store.LookUp(ctx, name)
	if err != nil {
		return Info{}, err
	}
	return p.describe(ctx, e)
}
