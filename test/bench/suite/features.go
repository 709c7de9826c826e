package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/report"
)

var (
	snapshotTime    = limitRow("features", "snapshot-time", "taking a snapshot under random writes", "s", 1, 0)
	snapshotsWrite  = ratioRow("features", "snapshots-write", "write 1 MiB, depth 8, with 1,000 snapshots", "MiB/s", "none", 0.9, 0)
	snapshotsRandom = ratioRow("features", "snapshots-randwrite", "random 4 KiB write, depth 32, with 1,000 snapshots", "/s", "none", 0.9, 0)
	compressCost    = ratioRow("features", "compress-cost", "write 1 MiB, incompressible, --compress zstd", "MiB/s", "none", 0.9, 0)

	featuresSection = section{
		name: "features", about: "what snapshots and compression cost", cluster: true, run: runFeatures,
		rows: []*report.Row{snapshotTime, &snapshotsWrite, &snapshotsRandom, &compressCost},
	}
)

func runFeatures(ctx context.Context, b *bench) (err error) {
	size := int64(b.span)
	if b.wants(snapshotTime) {
		err = b.withGateway(1, size, func(g *gateway) error { return g.timeSnapshots(ctx) })
	}
	if b.wants(&snapshotsWrite, &snapshotsRandom) {
		err = errors.Join(err, b.withGateway(1, size, func(many *gateway) error {
			return b.withGateway(1, size, func(none *gateway) error { return compareSnapshots(ctx, many, none) })
		}))
	}
	if b.wants(&compressCost) {
		err = errors.Join(err, b.rounds(func(round int) error { return b.compareCompression(ctx, round) }))
	}
	return err
}

// underLoad runs do while random writes of that kind go on, and fails if they stop first.
func (g *gateway) underLoad(ctx context.Context, pattern string, depth int, do func() error) error {
	loading, stop := context.WithCancel(ctx)
	defer stop()
	var failure error
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		failure = g.loads(loading, g.urls(), random(pattern, depth, g.size, 0))
	}()
	err := sleep(ctx, g.duration(2))
	if err == nil {
		err = do()
	}
	select {
	case <-ended:
		return errors.Join(err, errors.New("the load ended too soon"), failure)
	default:
		stop()
		<-ended
		return err
	}
}

func (g *gateway) snapshot(ctx context.Context, number int) error {
	_, err := output(g.hdfslun(ctx, "snapshot", "create", fmt.Sprintf("disk0@s%d", number)))
	return err
}

func (g *gateway) timeSnapshots(ctx context.Context) error {
	if err := g.fill(ctx); err != nil {
		return err
	}
	return g.rounds(func(round int) error {
		return g.underLoad(ctx, "randwrite", 32, func() error {
			began := time.Now()
			err := g.snapshot(ctx, round)
			if err == nil {
				record(snapshotTime, time.Since(began).Seconds(), 0)
			}
			return err
		})
	})
}

// takeManySnapshots writes a little meanwhile, so that they differ.
func (g *gateway) takeManySnapshots(ctx context.Context) error {
	count := 1000
	if g.Tiny {
		count = 3
	}
	return g.underLoad(ctx, "randwrite-fua", 1, func() (err error) {
		for number := 0; number < count && err == nil; number++ {
			if number%100 == 0 {
				progress("taking snapshots: %d of %d", number, count)
			}
			err = g.snapshot(ctx, number)
		}
		return err
	})
}

func compareSnapshots(ctx context.Context, many, none *gateway) error {
	if err := errors.Join(none.fill(ctx), none.stop(), many.fill(ctx)); err != nil {
		return err
	}
	if err := errors.Join(many.takeManySnapshots(ctx), many.stop()); err != nil {
		return err
	}
	return many.rounds(func(round int) error {
		var ours, peer [2]float64
		side := func(g *gateway, name string, rates *[2]float64) func() error {
			return func() error {
				err := g.serve(ctx, fmt.Sprintf("%s-%d", name, round+1))
				for i, l := range []load{sequential("write", g.size), g.scatter(5)} {
					if err == nil {
						rates[i], err = g.rate(ctx, g.urls(), l)
					}
				}
				return errors.Join(err, g.stop())
			}
		}
		err := many.inTurn(round, side(none, "no-snapshots", &peer), side(many, "snapshots", &ours))
		if err == nil {
			record(&snapshotsWrite, ours[0], peer[0])
			record(&snapshotsRandom, ours[1], peer[1])
		}
		return err
	})
}

func (b *bench) compareCompression(ctx context.Context, round int) error {
	side := func(compression string, rate *float64) func() error {
		return func() error {
			return b.withGateway(1, int64(b.span), func(g *gateway) (err error) {
				if err = g.serve(ctx, fmt.Sprintf("compress-%s-%d", compression, round+1), "--compress", compression); err == nil {
					*rate, err = b.rate(ctx, g.urls(), sequential("write", g.size))
				}
				return err
			})
		}
	}
	var ours, peer float64
	err := b.inTurn(round, side("none", &peer), side("zstd", &ours))
	if err == nil {
		record(&compressCost, ours, peer)
	}
	return err
}
