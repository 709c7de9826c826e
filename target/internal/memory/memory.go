package memory

import (
	"context"
	"math/bits"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
)

const (
	minShift = 12
	maxShift = 23
	// MaxBuffer is the size of the largest buffer.
	MaxBuffer = 1 << maxShift
	// allowance is what an account that holds nothing may take from an empty
	// budget, so that a peer with small commands gets by whatever others hold.
	allowance = 64 << 10
)

var pools [maxShift - minShift + 1]sync.Pool

// Budget is an amount of memory.
type Budget struct {
	room *semaphore.Weighted
	used atomic.Int64
}

// NewBudget returns a budget of size bytes, at least MaxBuffer.
func NewBudget(size int64) *Budget {
	return &Budget{room: semaphore.NewWeighted(max(size, MaxBuffer))}
}

// Used returns the bytes that are handed out.
func (b *Budget) Used() int64 { return b.used.Load() }

// Account is one user's access to a budget.
type Account struct {
	budget *Budget
	own    *Budget
}

// NewAccount returns an account that may hold limit bytes, at least MaxBuffer.
func (b *Budget) NewAccount(limit int64) *Account {
	return &Account{budget: b, own: NewBudget(limit)}
}

// Buffer is memory on loan.
type Buffer struct {
	// Bytes has the length asked for, and whatever content its last user left.
	Bytes   []byte
	account *Account
	extra   bool // from the allowance
}

// TryGet returns a buffer of n bytes, or nil if that would mean waiting.
func (a *Account) TryGet(n int) *Buffer {
	size := roundUp(n)
	if !a.own.room.TryAcquire(size) {
		return nil
	}
	if a.budget.room.TryAcquire(size) {
		return a.lend(n, false)
	}
	if size <= allowance && a.own.Used() == 0 {
		return a.lend(n, true)
	}
	a.own.room.Release(size)
	return nil
}

// Get returns a buffer of n bytes. Those who wait are served in order.
func (a *Account) Get(ctx context.Context, n int) (*Buffer, error) {
	if b := a.TryGet(n); b != nil {
		return b, nil
	}
	size := roundUp(n)
	if err := a.own.room.Acquire(ctx, size); err != nil {
		return nil, err
	}
	if err := a.budget.room.Acquire(ctx, size); err != nil {
		a.own.room.Release(size)
		return nil, err
	}
	return a.lend(n, false), nil
}

func (a *Account) lend(n int, extra bool) *Buffer {
	size := roundUp(n)
	a.own.used.Add(size)
	a.budget.used.Add(size)
	b, _ := poolFor(size).Get().(*Buffer)
	if b == nil {
		b = &Buffer{Bytes: make([]byte, size)}
	}
	b.Bytes, b.account, b.extra = b.Bytes[:n], a, extra
	return b
}

// Release gives b back. It does nothing if b is nil.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	a, size, extra := b.account, int64(cap(b.Bytes)), b.extra
	b.account = nil
	poolFor(size).Put(b)
	a.own.used.Add(-size)
	a.budget.used.Add(-size)
	if !extra {
		a.budget.room.Release(size)
	}
	a.own.room.Release(size)
}

func roundUp(n int) int64 { return 1 << max(bits.Len(uint(max(n, 1)-1)), minShift) }

func poolFor(size int64) *sync.Pool { return &pools[bits.TrailingZeros64(uint64(size))-minShift] }
