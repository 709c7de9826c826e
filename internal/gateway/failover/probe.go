package failover

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"
)

const (
	// probeLife is how long one silent connection is held: less than a target waits for a login.
	probeLife = 5 * time.Second
	// dyingTime is how long after a connection broke a refusal still counts as the same event.
	dyingTime = time.Second
)

// prober watches the portals of other gateways, one connection to each, to learn at once when a process dies.
//
// A refusal alone proves nothing: the address may be wrong, or a firewall may answer. A process counts as dead only
// when a connection that it had accepted breaks, and its port then refuses.
type prober struct {
	// verdictLife ends a verdict that was wrong after all. By then a dead gateway's session has expired.
	verdictLife time.Duration
	onDeath     func()

	mu     sync.Mutex
	probes map[string]*probe // by Member.Process
}

type probe struct {
	users  int
	stop   context.CancelFunc
	diedAt time.Time
}

// watch probes a member until the returned function is called.
func (p *prober) watch(m Member) (release func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	pr := p.probes[m.Process]
	if pr == nil {
		ctx, stop := context.WithCancel(context.Background())
		pr = &probe{stop: stop}
		p.probes[m.Process] = pr
		go p.run(ctx, pr, m.Address)
	}
	pr.users++
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if pr.users--; pr.users == 0 {
			pr.stop()
			delete(p.probes, m.Process)
		}
	}
}

func (p *prober) dead(m Member) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	pr := p.probes[m.Process]
	return pr != nil && time.Since(pr.diedAt) < p.verdictLife
}

func (p *prober) run(ctx context.Context, pr *probe, address string) {
	dial := func() (net.Conn, error) { return (&net.Dialer{Timeout: time.Second}).DialContext(ctx, "tcp", address) }
	var brokeAt time.Time
	for pause := time.Duration(0); sleep(ctx, pause); {
		conn, err := dial()
		switch dying := time.Since(brokeAt) < dyingTime; {
		case err == nil:
			if !hold(ctx, conn, dial) {
				pause, brokeAt = time.Second, time.Time{}
			} else if brokeAt = time.Now(); dying {
				// A dying process may accept once more before its listener closes. A full one may hang up for ever.
				pause = min(2*pause+time.Millisecond, dyingTime/8)
			} else {
				pause = 0
			}
		case dying && errors.Is(err, syscall.ECONNREFUSED):
			p.mu.Lock()
			pr.diedAt = time.Now()
			p.mu.Unlock()
			p.onDeath()
			return // whoever listens there next is another member
		case dying && errors.Is(err, syscall.ECONNRESET):
			pause = time.Millisecond
		default:
			pause = time.Second
		}
	}
}

// hold keeps a connection open for as long as it can, and reports whether the other end broke it. Each is replaced
// before it is closed, so that no death falls into a gap.
func hold(ctx context.Context, conn net.Conn, dial func() (net.Conn, error)) (broken bool) {
	defer func() { conn.Close() }()
	for !breaks(ctx, conn, probeLife) {
		next, err := dial()
		if err != nil {
			return breaks(ctx, conn, dyingTime)
		}
		conn.Close()
		conn = next
	}
	return true
}

// breaks reports whether the other end closes a connection within the limit.
func breaks(ctx context.Context, conn net.Conn, limit time.Duration) bool {
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	_ = conn.SetReadDeadline(time.Now().Add(limit)) // it fails only on a closed connection, as the read then does
	_, err := io.Copy(io.Discard, conn)
	return err == nil || errors.Is(err, syscall.ECONNRESET)
}
