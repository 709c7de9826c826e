package admin

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/gateway/backend"
	"github.com/hdfslun/hdfslun/internal/gateway/statedir"
	"github.com/hdfslun/hdfslun/lun"
)

const (
	helloTimeout = 20 * time.Second
	lockPatience = 10 * time.Second // commands that run side by side take turns
	lockTry      = 100 * time.Millisecond
	directCache  = 64 << 20 // room for an export's read-ahead
)

// Conn leads to a Service.
type Conn struct {
	// Store is the location of the Service's store.
	Store string

	dial    func() (*net.UnixConn, error)
	remote  bool
	calls   sync.WaitGroup
	closers []func() error
}

// Dial connects to the daemon of a state directory, or fails with statedir.ErrNoDaemon.
func Dial(ctx context.Context, stateDir string) (*Conn, error) {
	silent := fmt.Errorf("the daemon of the state directory %s does not answer: is it stopped or frozen?", stateDir)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	socket, err := statedir.Dial(stateDir)
	if err != nil {
		return nil, err
	}
	defer time.AfterFunc(helloTimeout, func() { cancel(silent) }).Stop()
	context.AfterFunc(ctx, func() { socket.Close() }) // there is no work to undo, so nothing to wait for

	conn := &Conn{remote: true, dial: func() (*net.UnixConn, error) { return socket, nil }}
	if conn.Store, err = hello.Call(ctx, conn, None{}); err != nil {
		return nil, err
	}
	conn.dial = func() (*net.UnixConn, error) { return statedir.Dial(stateDir) }
	return conn, nil
}

// DirectOptions says how a command acts on a store by itself.
type DirectOptions struct {
	Store    backend.Options
	StateDir string
	// UseState locks StateDir and opens LUNs from it, so that they get the writes that a killed daemon had staged
	// there. Without it a temporary directory is used.
	UseState bool
}

// Direct starts a Service in this process.
func Direct(ctx context.Context, opt DirectOptions) (_ *Conn, err error) {
	conn := &Conn{Store: opt.Store.Location}
	defer func() {
		if err != nil {
			conn.Close()
		}
	}()
	store, err := backend.Open(ctx, opt.Store)
	if err != nil {
		return nil, err
	}
	conn.closers = append(conn.closers, store.Close)
	poolOptions := lun.PoolOptions{CacheSize: directCache, Logger: opt.Store.Logger}
	if opt.UseState {
		dir, err := lockState(ctx, opt.StateDir)
		if err != nil {
			return nil, err
		}
		conn.closers = append(conn.closers, dir.Close)
		poolOptions.StateDir = opt.StateDir
	}
	pool, err := lun.NewPool(store.Store, poolOptions)
	if err != nil {
		return nil, err
	}
	conn.closers = append(conn.closers, pool.Close)

	service := &Service{Store: store, Pool: pool, Memory: statedir.MemoryOf(opt.StateDir, store.Location), Host: nobody{}}
	conn.loopBack(service.Routes())
	return conn, nil
}

// ErrDaemonStarted is the error of Direct when a daemon has taken the state directory first. Dial reaches it.
var ErrDaemonStarted = errors.New("a daemon has just started")

func lockState(ctx context.Context, path string) (*statedir.Dir, error) {
	for giveUp := time.Now().Add(lockPatience); ; {
		dir, err := statedir.Lock(ctx, path, lockTry)
		switch {
		case !errors.Is(err, statedir.ErrLocked) || time.Now().After(giveUp):
			return dir, err
		case statedir.DaemonPID(path) != 0:
			return nil, fmt.Errorf("%w: %w", ErrDaemonStarted, err)
		}
	}
}

// loopBack makes mux answer the calls on c.
func (c *Conn) loopBack(mux Mux) {
	c.dial = func() (*net.UnixConn, error) {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return nil, err
		}
		client, clientErr := socketOf(pair[0])
		server, serverErr := socketOf(pair[1])
		if err := errors.Join(clientErr, serverErr); err != nil {
			return nil, err
		}
		c.calls.Go(func() { mux.answer(context.Background(), server) })
		return client.(*net.UnixConn), nil
	}
}

func socketOf(fd int) (net.Conn, error) {
	file := os.NewFile(uintptr(fd), "socket pair")
	defer file.Close()
	return net.FileConn(file)
}

// Remote reports whether a daemon answers the calls.
func (c *Conn) Remote() bool { return c.remote }

// Close ends a Service that Direct started.
func (c *Conn) Close() {
	c.calls.Wait()
	for i := len(c.closers) - 1; i >= 0; i-- {
		_ = c.closers[i]() // each operation has made its own work durable
	}
}
