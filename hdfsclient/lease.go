package hdfsclient

import (
	"context"
	"crypto/rand"
	"fmt"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// renewEvery is well within the minute after which another client may take a file over.
const renewEvery = 15 * time.Second

// recoverEvery spaces out requests for recovery: on older NameNodes each one starts it afresh.
const recoverEvery = 15 * time.Second

func newLeaseName() string { return "DFSClient_hdfslun_" + rand.Text() }

// keepLease renews the writer's lease until the writer or its client ends. Most files are closed before the first
// renewal.
func (w *Writer) keepLease() {
	c := w.client
	every := renewEvery
	if limit := c.settings.leaseSeconds; limit > 0 && limit < 60 {
		every = time.Duration(limit) * time.Second / 4
	}
	ctx, cancel := context.WithCancel(c.life)
	w.stopLease = cancel
	go func() {
		defer w.end()
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(every):
				_ = c.tell(ctx, "renewLease", &wire.Name{Name: w.lease}, nil) // a lost lease fails the writer's next call
			}
		}
	}()
}

// recoverLease starts to close a file whose writer is gone, and reports whether it is closed.
func (c *caller) recoverLease(ctx context.Context, path string) (bool, error) {
	var closed wire.Result
	err := c.change(ctx, "recoverLease", &wire.LeaseRequest{Path: path, Client: newLeaseName()}, &closed)
	if rpc.Is(err, "AlreadyBeingCreatedException") { // it closes by itself once the DataNodes have reported
		return false, nil
	}
	return closed.OK, err
}

// awaitClosed waits until a file is closed. With force it has the lease recovered.
func (c *caller) awaitClosed(ctx context.Context, path string, force bool) error {
	deadline := time.Now().Add(c.opt.Timeout)
	var forced time.Time
	for pause := (rpc.Backoff{Next: 10 * time.Millisecond, Max: 100 * time.Millisecond}); ; {
		var closed wire.Result
		var err error
		if force && time.Since(forced) >= recoverEvery {
			forced = time.Now()
			closed.OK, err = c.recoverLease(ctx, path)
		} else {
			err = c.ask(ctx, "isFileClosed", &wire.Name{Name: path}, &closed)
		}
		if err != nil || closed.OK {
			return err
		}
		if !pause.Wait(ctx, deadline) {
			return orEnded(ctx, fmt.Errorf("the DataNodes have not recovered the last block: %w", syscall.ETIMEDOUT))
		}
	}
}

// orEnded returns the context's error if it has one, which is then the cause of err.
func orEnded(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}
