package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
)

// rate runs lun-load on a gateway's LUN, and returns its commands per second.
func (g *gateway) rate(ctx context.Context, pattern, block, depth string, length time.Duration) (float64, error) {
	script := filepath.Join(os.Getenv("HDFSLUN_SOURCE"), "scripts", "lun-load")
	url := fmt.Sprintf("iscsi://%s/%s/0", g.address, targetName)
	output, err := child(ctx, script, url, pattern, block, depth, lunSize, fmt.Sprint(length.Seconds())).Output()
	if err != nil {
		return 0, fmt.Errorf("lun-load: %w", err)
	}
	var result struct{ IOPS float64 }
	err = json.Unmarshal(output, &result)
	return result.IOPS, err
}

// measureCost sets a gateway with a standby against a lone one with no write cache. The difference is small beside
// the machine's drift, so each runs twice, in an order that cancels a steady drift out.
func (b *bench) measureCost(ctx context.Context, round int) error {
	var small, large [3]float64 // by the number of gateways
	first, second := 1+round%2, 2-round%2
	for _, count := range []int{first, second, second, first} {
		err := b.withGateways(ctx, count, func(g []*gateway) error {
			rate, err := g[0].rate(ctx, "write", "1M", "8", b.length)
			if large[count] += rate / 2; err == nil {
				rate, err = g[0].rate(ctx, "randwrite", "4K", "32", b.length)
				small[count] += rate / 2
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	fmt.Fprintf(os.Stderr, "alone, and with a standby: 1 MiB %.0f and %.0f/s; 4 KiB %.0f and %.0f/s\n", large[1], large[2], small[1], small[2])
	largeRow.Add(100*(1-large[2]/large[1]), 0)
	smallRow.Add(100*(1-small[2]/small[1]), 0)
	return nil
}

func (b *bench) measurePauses(ctx context.Context, first, second *gateway) error {
	_, afterHandover, err := b.failOver(ctx, first, second, func() error { return first.hdfslun(ctx, "handover").Run() })
	if err != nil {
		return fmt.Errorf("a handover: %w", err)
	}
	pause, afterDeath, err := b.failOver(ctx, second, first, second.cmd.Process.Kill)
	if err != nil {
		return fmt.Errorf("a kill: %w", err)
	}
	fmt.Fprintf(os.Stderr, "to serving: %v after a handover, %v after a death\n", afterHandover, afterDeath)
	promoteRow.Add(milliseconds(max(afterHandover, afterDeath)), 0)
	killRow.Add(milliseconds(pause), 0)

	second.kill()
	if err := second.start(ctx); err != nil {
		return err
	}
	pause, _, err = b.failOver(ctx, first, second, func() error { return first.cmd.Process.Signal(syscall.SIGSTOP) })
	if err != nil {
		return fmt.Errorf("a freeze: %w", err)
	}
	freezeRow.Add(milliseconds(pause-b.sessionTimeout), 0)
	return nil
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

// failOver strikes the active gateway under load. It returns the time from then to the standby's first write, and the
// time that the standby says it took from its decision to serving.
func (b *bench) failOver(ctx context.Context, active, standby *gateway, strike func() error) (pause, promotion time.Duration, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := active.awaitStandby(ctx, standby); err != nil {
		return 0, 0, err
	}
	loadEnded := make(chan error, 1)
	go func() {
		_, err := active.rate(ctx, "randwrite", "4K", "32", patience)
		loadEnded <- err
	}()
	select {
	case err := <-loadEnded:
		return 0, 0, errors.Join(errors.New("the load ended early"), err)
	case <-time.After(b.warmUp):
	}
	struck := time.Now()
	if err := strike(); err != nil {
		return 0, 0, err
	}
	if err := poll(ctx, 2*time.Millisecond, func() error { return standby.writeOnce(ctx) }); err != nil {
		return 0, 0, err
	}
	pause = time.Since(struck)
	err = poll(ctx, 10*time.Millisecond, func() (err error) {
		promotion, err = standby.promotionSince(struck)
		return err
	})
	return pause, promotion, err
}

// writeOnce logs in to this gateway, follows no redirect, and writes a block.
func (g *gateway) writeOnce(ctx context.Context) error {
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if address != g.address {
			return nil, errors.New("it redirects")
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	session, err := iscsitest.Dial(ctx, g.address, iscsitest.Options{Target: targetName, Dial: dial})
	if err != nil {
		return err
	}
	defer session.Close()
	return session.WriteAt(ctx, bytes.Repeat([]byte("data"), 1024), 0)
}

// poll tries until it succeeds or ctx ends.
func poll(ctx context.Context, pause time.Duration, try func() error) error {
	for {
		err := try()
		if err == nil || ctx.Err() != nil {
			return err
		}
		time.Sleep(pause)
	}
}
