package target

import (
	"context"

	"github.com/hdfslun/hdfslun/target/internal/scsi"
)

// Disk is the storage behind a LUN. Its methods are called concurrently, with
// whole sectors inside the disk. The server recognises a disk by ==, so use a
// pointer.
//
// A call should return soon after its context is cancelled. Once it has
// returned, it must not touch p, and its write must not land after that of a
// later call.
//
// Errors are told apart with errors.Is:
//
//	ENOSPC, EDQUOT     SPACE ALLOCATION FAILED WRITE PROTECT
//	EROFS              WRITE PROTECTED
//	ETIMEDOUT          the status BUSY, if the command can be repeated
//	ESTALE, ESHUTDOWN  the disk has moved: no answer, and the connection is dropped
//	EBADMSG, others    MEDIUM ERROR
//
// A disk with a method ReadOnly() bool that returns true is served read-only.
type Disk interface {
	// Size returns the capacity in bytes. It must not wait.
	Size() int64
	// ReadAt fills all of p.
	ReadAt(ctx context.Context, p []byte, off int64) error
	// WriteAt writes all of p.
	WriteAt(ctx context.Context, p []byte, off int64) error
	// Flush makes durable every write that has returned.
	Flush(ctx context.Context) error
}

// ThinDisk is a Disk that stores only what was written. It adds UNMAP and
// GET LBA STATUS.
type ThinDisk interface {
	// Unmap frees a range, which then reads as zeros.
	Unmap(ctx context.Context, off, length int64) error
	// Extent describes the mapped or unmapped run at off, up to limit bytes.
	Extent(ctx context.Context, off, limit int64) (length int64, mapped bool, err error)
}

// AtomicDisk is a Disk with writes that a crash cannot tear. It adds WRITE
// ATOMIC(16), and keeps COMPARE AND WRITE whole across a crash.
type AtomicDisk interface {
	// WriteAtomic writes all of p or nothing. p is at most 256 KiB.
	WriteAtomic(ctx context.Context, p []byte, off int64) error
}

// FastDisk is a Disk that can often answer from memory. These methods run on
// the goroutine that reads the connection, so they must never wait: they
// return false instead, and the command goes to ReadAt or WriteAt.
type FastDisk interface {
	TryReadAt(p []byte, off int64) bool
	TryWriteAt(p []byte, off int64) bool
}

// CachingDisk is a Disk that describes its write cache. Any other is taken to
// have one.
type CachingDisk interface {
	// WriteCache reports false if WriteAt is durable by itself. It is asked once.
	WriteCache() bool
	// MayHaveDroppedWrites reports that acknowledged writes may have been lost
	// before the disk was opened. An initiator that reconnects and carries on,
	// without reading the capacity, then gets errors for writes and flushes.
	MayHaveDroppedWrites() bool
}

// ReservationDisk is a Disk that stores its persistent reservations. Those of
// any other disk last only while it is served.
type ReservationDisk interface {
	// LoadReservations returns what was last saved, or nothing.
	LoadReservations(ctx context.Context) ([]byte, error)
	// SaveReservations durably replaces the state, which is at most 256 KiB.
	SaveReservations(ctx context.Context, state []byte) error
}

// backendOf finds out what d can do.
func backendOf(d Disk) scsi.Backend {
	b := scsi.Backend{Size: d.Size, Read: d.ReadAt, Write: d.WriteAt, Flush: d.Flush}
	if d, ok := d.(ThinDisk); ok {
		b.Unmap, b.Extent = d.Unmap, d.Extent
	}
	if d, ok := d.(AtomicDisk); ok {
		b.WriteAtomic = d.WriteAtomic
	}
	if d, ok := d.(FastDisk); ok {
		b.TryRead, b.TryWrite = d.TryReadAt, d.TryWriteAt
	}
	if d, ok := d.(CachingDisk); ok {
		b.Durable, b.Buffered = !d.WriteCache(), d.WriteCache()
		b.DroppedWrites = d.MayHaveDroppedWrites
	}
	if d, ok := d.(ReservationDisk); ok {
		b.LoadReservations, b.SaveReservations = d.LoadReservations, d.SaveReservations
	}
	if d, ok := d.(interface{ ReadOnly() bool }); ok {
		b.ReadOnly = d.ReadOnly()
	}
	return b
}
