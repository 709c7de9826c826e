package e2e

import (
	"bytes"
	"context"
	bin "encoding/binary"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

const (
	sector      = 512
	loadWorkers = 8
	mib         = 1 << 20
)

// promise says which writes must have survived.
type promise int

const (
	flushedWrites      promise = iota // the gateway itself was lost
	acknowledgedWrites                // at most the daemon was
)

// load writes to the start of a blank disk at random, and knows what each sector may hold afterwards. A sector's bytes
// follow from its number and a version. Each worker has its own part of the disk.
type load struct {
	t     testing.TB
	seeds *rand.Rand
	// For each sector, the newest version that was sent, acknowledged and flushed.
	sent, acknowledged, flushed []uint64

	versions, flushes atomic.Uint64
	stopping          atomic.Bool
	workers           sync.WaitGroup
	errs              [loadWorkers]error
}

func newLoad(t testing.TB, size int) *load {
	count := size / sector
	l := &load{t: t, seeds: testseed.Rand(t), sent: make([]uint64, count), acknowledged: make([]uint64, count), flushed: make([]uint64, count)}
	t.Cleanup(func() { l.stopping.Store(true) })
	return l
}

// fillSector gives p a sector's bytes, which do not compress. Version 0 is zeros.
func fillSector(p []byte, number int, version uint64) {
	if version == 0 {
		clear(p)
		return
	}
	random := rand.NewPCG(uint64(number), version)
	bin.LittleEndian.PutUint64(p, version)
	for at := 8; at < sector; at += 8 {
		bin.LittleEndian.PutUint64(p[at:], random.Uint64())
	}
}

// start writes through a session until stop, or until the first error.
func (l *load) start(session *iscsitest.Session) {
	l.stopping.Store(false)
	for worker := range loadWorkers {
		random, part := rand.New(rand.NewPCG(l.seeds.Uint64(), 0)), len(l.sent)/loadWorkers
		l.workers.Go(func() { l.errs[worker] = l.work(session, random, worker*part, part) })
	}
}

func (l *load) work(session *iscsitest.Session, random *rand.Rand, first, count int) error {
	var unflushed []int
	for !l.stopping.Load() {
		length := min(count, []int{1, 3, 8, 8, 8, 8, 64, 1024}[random.IntN(8)])
		at, version, data := first+random.IntN(count-length+1), l.versions.Add(1), make([]byte, length*sector)
		for i := range length {
			fillSector(data[i*sector:][:sector], at+i, version)
			l.sent[at+i] = version
		}
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		err := session.WriteAt(ctx, data, int64(at)*sector)
		for i := 0; err == nil && i < length; i++ {
			l.acknowledged[at+i], unflushed = version, append(unflushed, at+i)
		}
		if err == nil && random.IntN(4) == 0 {
			if err = session.Flush(ctx); err == nil {
				for _, number := range unflushed {
					l.flushed[number] = l.acknowledged[number]
				}
				unflushed = nil
				l.flushes.Add(1)
			}
		}
		cancel()
		if err != nil {
			return err
		}
	}
	return nil
}

// advance waits until that many more flushes have succeeded.
func (l *load) advance(flushes uint64) {
	l.t.Helper()
	goal := l.flushes.Load() + flushes
	eventually(l.t, "more flushes succeed", func() bool { return l.flushes.Load() >= goal })
}

// stop waits for the writes in flight, and returns the errors that the workers met.
func (l *load) stop() error {
	l.stopping.Store(true)
	l.workers.Wait()
	return errors.Join(l.errs[:]...)
}

// verify reads the whole disk, and demands that each sector is one that was written, and not older than promised.
func (l *load) verify(session *iscsitest.Session, kept promise) {
	l.t.Helper()
	oldest := map[promise][]uint64{flushedWrites: l.flushed, acknowledgedWrites: l.acknowledged}[kept]
	data, want := read(l.t, session, 0, len(l.sent)*sector), make([]byte, sector)
	for number := range l.sent {
		got := data[number*sector:][:sector]
		version := bin.LittleEndian.Uint64(got)
		if fillSector(want, number, version); !bytes.Equal(got, want) {
			l.t.Fatalf("sector %d holds bytes that were never written there", number)
		}
		if version < oldest[number] || version > l.sent[number] {
			l.t.Fatalf("sector %d has version %d, want %d to %d", number, version, oldest[number], l.sent[number])
		}
		l.sent[number], l.acknowledged[number] = version, version
	}
	must(l.t, session.Flush(bounded(l.t)))
	copy(l.flushed, l.acknowledged)
}

// bounded returns a context that ends with the test, or when patience does.
func bounded(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func read(t testing.TB, session *iscsitest.Session, offset int64, length int) []byte {
	t.Helper()
	ctx, data := bounded(t), make([]byte, length)
	for at := 0; at < length; at += mib {
		must(t, session.ReadAt(ctx, data[at:min(at+mib, length)], offset+int64(at)))
	}
	return data
}

// write stores data, and flushes.
func write(t testing.TB, session *iscsitest.Session, offset int64, data []byte) {
	t.Helper()
	ctx := bounded(t)
	for at := 0; at < len(data); at += mib {
		must(t, session.WriteAt(ctx, data[at:min(at+mib, len(data))], offset+int64(at)))
	}
	must(t, session.Flush(ctx))
}

// holds demands that a disk has data at offset.
func holds(t testing.TB, session *iscsitest.Session, offset int64, data []byte) {
	t.Helper()
	if !bytes.Equal(read(t, session, offset, len(data)), data) {
		t.Fatalf("the %d bytes at %d are not those that were written", len(data), offset)
	}
}

// noise returns bytes that do not compress, the same for the same seed.
func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}
