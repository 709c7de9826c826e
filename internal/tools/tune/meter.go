package tune

import (
	"context"
	"crypto/rand"
	"math"
	mathrand "math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/base/units"
)

// workload is a pattern of requests.
type workload struct {
	name           string
	block          int64
	depth          int
	writes, random bool
}

var (
	sequentialWrite = workload{name: "sequential write", block: units.MiB, depth: 8, writes: true}
	sequentialRead  = workload{name: "sequential read", block: units.MiB, depth: 8}
	randomWrite     = workload{name: "random write", block: 4 * units.KiB, depth: 32, writes: true, random: true}
	randomRead      = workload{name: "random read", block: 4 * units.KiB, depth: 32, random: true}

	// The first one writes the data that the others use.
	workloads = []workload{sequentialWrite, sequentialRead, randomWrite, randomRead}
)

// request reads or writes p at off.
type request func(ctx context.Context, p []byte, off int64) error

// stepsPerE is the number of latency buckets between x and e times x, which makes each 2% wide.
const stepsPerE = 50

// meter runs a workload, and keeps its time and latencies.
type meter struct {
	workload
	span     int64
	duration time.Duration

	buffers [][]byte
	elapsed time.Duration
	count   atomic.Int64
	buckets [44 * stepsPerE]atomic.Int64 // by the logarithm of nanoseconds; no duration is above e^44
}

func newMeter(w workload, span int64, duration time.Duration) *meter {
	m := &meter{workload: w, span: span, duration: duration, buffers: make([][]byte, w.depth)}
	for i := range m.buffers {
		m.buffers[i] = make([]byte, w.block)
		_, _ = rand.Read(m.buffers[i]) // it never fails
	}
	return m
}

// repeat calls cycle until the time on the meter is enough.
func (m *meter) repeat(cycle func() error) (err error) {
	for err == nil && m.elapsed < m.duration {
		err = cycle()
	}
	return err
}

// timed puts the time that the steps take on the meter.
func (m *meter) timed(ctx context.Context, steps ...func(context.Context) error) error {
	defer func(began time.Time) { m.elapsed += time.Since(began) }(time.Now())
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// all returns a step that makes requests for that many bytes.
func (m *meter) all(do request, bytes int64) func(context.Context) error {
	return func(ctx context.Context) error { return m.run(ctx, do, bytes/m.block, math.MaxInt64) }
}

// some returns a step that makes requests until the time is up, or a sequential workload has covered the span.
func (m *meter) some(do request) func(context.Context) error {
	count := m.span / m.block
	if m.random {
		count = math.MaxInt64
	}
	return func(ctx context.Context) error { return m.run(ctx, do, count, m.duration-m.elapsed) }
}

func (m *meter) run(ctx context.Context, do request, count int64, limit time.Duration) error {
	group, ctx := errgroup.WithContext(ctx)
	began := time.Now()
	var issued atomic.Int64
	for _, p := range m.buffers {
		group.Go(func() error {
			for number := issued.Add(1) - 1; number < count && ctx.Err() == nil; number = issued.Add(1) - 1 {
				if m.random {
					number = mathrand.Int64N(m.span / m.block)
				}
				if err := m.observe(func() error { return do(ctx, p, number*m.block) }); err != nil || time.Since(began) > limit {
					return err
				}
			}
			return ctx.Err()
		})
	}
	return group.Wait()
}

// observe counts one request.
func (m *meter) observe(do func() error) error {
	began := time.Now()
	err := do()
	m.note(time.Since(began))
	return err
}

func (m *meter) note(latency time.Duration) {
	m.buckets[int(math.Log(float64(max(latency, 1)))*stepsPerE)].Add(1)
	m.count.Add(1)
}

// percentile returns the milliseconds within which that share of the requests ended.
func (m *meter) percentile(share float64) float64 {
	bucket := 0
	for left := int64(math.Ceil(share * float64(m.count.Load()))); left > 0; bucket++ {
		left -= m.buckets[bucket].Load()
	}
	return math.Exp(float64(bucket)/stepsPerE) / 1e6
}

func (m *meter) bytes() int64 { return m.count.Load() * m.block }

func (m *meter) result(mode string, chunkSize int64) Result {
	seconds := m.elapsed.Seconds()
	return Result{
		Mode: mode, ChunkSize: chunkSize, Workload: m.name, Depth: m.depth, DataSize: m.span, Seconds: seconds,
		MiBPerSecond: float64(m.bytes()) / float64(units.MiB) / seconds, OpsPerSecond: float64(m.count.Load()) / seconds,
		P50: m.percentile(0.5), P99: m.percentile(0.99), Max: m.percentile(1),
	}
}
