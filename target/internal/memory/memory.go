package memory

import (
	"context"
	"math/bits"
	"slices"
	"sync"
)

const (
	minShift = 12
	maxShift = 23
	// MaxBuffer is the size of the largest buffer.
	MaxBuffer = 1 << maxShift
	// allowance is what every account may hold, whatever the others do.
	allowance = 64 << 10
	// modest is how far the reserve tops up an account. One that holds nothing
	// gets a larger buffer too.
	modest = 1 << 20
)

var pools [maxShift - minShift + 1]sync.Pool

// Budget is an amount of memory that accounts compete for, and a reserve for
// those that have got little of it.
type Budget struct {
	mu              sync.Mutex
	shared, reserve int64 // what is left of each
	used            int64
	waiting         []*request // in order of arrival
	contended       bool       // one of those waits for what other accounts hold
}

// request is a call of Get.
type request struct {
	account *Account
	size    int64
	source  *int64
	granted chan struct{}
}

// NewBudget returns a budget of size bytes, at least MaxBuffer. A quarter is the reserve.
func NewBudget(size int64) *Budget {
	shared := max(size-size/4, MaxBuffer)
	return &Budget{shared: shared, reserve: max(size-shared, 0)}
}

// Used returns the bytes that are handed out.
func (b *Budget) Used() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used
}

// Contended reports whether an account waits for memory that others hold.
func (b *Budget) Contended() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.contended
}

// serveWaiting grants what can be granted. It needs mu.
func (b *Budget) serveWaiting() {
	b.contended = false
	b.waiting = slices.DeleteFunc(b.waiting, func(r *request) (granted bool) {
		if r.source, granted = r.account.take(r.size); granted {
			close(r.granted)
		} else if r.account.held+r.size <= r.account.limit {
			b.contended = true
		}
		return granted
	})
}

// Account is one user's access to a budget.
type Account struct {
	budget      *Budget
	limit, held int64
}

// NewAccount returns an account that may hold limit bytes, at least MaxBuffer.
func (b *Budget) NewAccount(limit int64) *Account {
	return &Account{budget: b, limit: max(limit, MaxBuffer)}
}

// take books size bytes, and returns the part of the budget that they came
// from: nil for the allowance. It needs the budget's lock.
func (a *Account) take(size int64) (source *int64, ok bool) {
	switch b, total := a.budget, a.held+size; {
	case total > a.limit:
		return nil, false
	case size <= b.shared && !b.contended:
		source = &b.shared
	case total <= allowance:
	case size <= b.reserve && (a.held == 0 || total <= modest):
		source = &b.reserve
	default:
		return nil, false
	}
	a.book(source, size)
	return source, true
}

func (a *Account) book(source *int64, size int64) {
	a.held += size
	a.budget.used += size
	if source != nil {
		*source -= size
	}
}

// Buffer is memory on loan.
type Buffer struct {
	// Bytes has the length asked for, and whatever content its last user left.
	Bytes   []byte
	account *Account
	source  *int64
}

// TryGet returns a buffer of n bytes, or nil if that would mean waiting.
func (a *Account) TryGet(n int) *Buffer {
	a.budget.mu.Lock()
	source, ok := a.take(roundUp(n))
	a.budget.mu.Unlock()
	if !ok {
		return nil
	}
	return a.lend(n, source)
}

// Get returns a buffer of n bytes. Those who wait are served in order.
func (a *Account) Get(ctx context.Context, n int) (*Buffer, error) {
	b, r := a.budget, &request{account: a, size: roundUp(n), granted: make(chan struct{})}
	b.mu.Lock()
	b.waiting = append(b.waiting, r)
	b.serveWaiting()
	b.mu.Unlock()
	select {
	case <-r.granted:
	case <-ctx.Done():
		if b.withdraw(r) {
			return nil, ctx.Err()
		}
	}
	return a.lend(n, r.source), nil
}

// withdraw takes r out of the queue, unless it has been granted.
func (b *Budget) withdraw(r *request) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	i := slices.Index(b.waiting, r)
	if i >= 0 {
		b.waiting = slices.Delete(b.waiting, i, i+1)
		b.serveWaiting()
	}
	return i >= 0
}

func (a *Account) lend(n int, source *int64) *Buffer {
	size := roundUp(n)
	b, _ := poolFor(size).Get().(*Buffer)
	if b == nil {
		b = &Buffer{Bytes: make([]byte, size)}
	}
	b.Bytes, b.account, b.source = b.Bytes[:n], a, source
	return b
}

// Release gives b back. It does nothing if b is nil.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	a, source, size := b.account, b.source, int64(cap(b.Bytes))
	b.account, b.source = nil, nil
	poolFor(size).Put(b)
	a.budget.mu.Lock()
	defer a.budget.mu.Unlock()
	a.book(source, -size)
	a.budget.serveWaiting()
}

func roundUp(n int) int64 { return 1 << max(bits.Len(uint(max(n, 1)-1)), minShift) }

func poolFor(size int64) *sync.Pool { return &pools[bits.TrailingZeros64(uint64(size))-minShift] }
