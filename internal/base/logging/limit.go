package logging

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	period   = time.Minute
	burst    = 10  // records of one kind in a period
	maxKinds = 256 // kinds counted apart; any others share one count
)

// limiter is a slog.Handler that thins out repeated warnings and errors.
type limiter struct {
	slog.Handler
	*tally // shared with the handlers derived from this one
}

type tally struct {
	mu    sync.Mutex
	kinds map[kind]*run
}

type kind struct {
	level   slog.Level
	message string
}

// run is the records of one kind in the current period.
type run struct {
	count   int
	last    slog.Record  // the newest one held back
	handler slog.Handler // which would have written it
}

func limit(h slog.Handler) slog.Handler {
	return limiter{h, &tally{kinds: make(map[kind]*run)}}
}

func (l limiter) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limiter{l.Handler.WithAttrs(attrs), l.tally}
}

func (l limiter) WithGroup(name string) slog.Handler {
	return limiter{l.Handler.WithGroup(name), l.tally}
}

func (l limiter) Handle(ctx context.Context, record slog.Record) error {
	if record.Level >= slog.LevelWarn && !l.admit(l.Handler, record) {
		return nil
	}
	return l.Handler.Handle(ctx, record)
}

// admit counts a record, and reports whether to write it now.
func (t *tally) admit(h slog.Handler, record slog.Record) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	k := kind{record.Level, record.Message}
	if t.kinds[k] == nil && len(t.kinds) >= maxKinds {
		k = kind{}
	}
	r := t.kinds[k]
	if r == nil {
		r = new(run)
		t.kinds[k] = r
		time.AfterFunc(period, func() { t.endPeriod(k) })
	}
	if r.count++; r.count <= burst {
		return true
	}
	r.last, r.handler = record.Clone(), h
	return false
}

func (t *tally) endPeriod(k kind) {
	t.mu.Lock()
	r := t.kinds[k]
	delete(t.kinds, k)
	t.mu.Unlock()
	if r.count <= burst {
		return
	}
	if left := r.count - burst - 1; left > 0 {
		r.last.AddAttrs(slog.Int("suppressed", left))
	}
	_ = r.handler.Handle(context.Background(), r.last) // there is nowhere to report that the log cannot be written
}
