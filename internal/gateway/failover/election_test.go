package failover

import (
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-zookeeper/zk"

	"github.com/hdfslun/hdfslun/internal/testkit/zktest"
)

// scenarios each set all timeouts but the one under test to never, so that only one mechanism can pass them.
var scenarios = map[string]func(*testing.T, *world){
	"a dead process is replaced at once, by the first in line": func(_ *testing.T, w *world) {
		g := w.start(3, never, never)
		g[0].kill()
		w.settle(g[1], g[2])
		w.expect(takeover{g[1], true})
	},
	"a frozen gateway is replaced on expiry, not taken for dead, and returns as a standby": func(_ *testing.T, w *world) {
		g := w.start(2, soon, never)
		g[0].freeze()
		w.settle(g[1])
		g[0].healStore()
		g[0].link.Heal()
		w.settle(g[1], g[0])
		w.expect(takeover{g[1], false})
	},
	"a port that refuses proves nothing while the connection holds": func(_ *testing.T, w *world) {
		g := w.start(2, never, never)
		g[0].portal.Close()
		time.Sleep(probeLife) // until the probe dials again
		w.expect()
	},
	"a broken connection proves nothing while the port accepts": func(_ *testing.T, w *world) {
		g := w.start(2, never, never)
		g[0].hangUp()
		w.expect()
	},
	"a frozen standby loses its turn": func(_ *testing.T, w *world) {
		g := w.start(3, never, never)
		g[1].freeze()
		g[0].kill()
		w.settle(g[2])
	},
	"a standby that lags goes to the back": func(_ *testing.T, w *world) {
		g := w.start(3, never, never)
		w.change(func() { g[1].lag = time.Minute })
		for _, n := range g {
			w.eventually("the lag to be published", func() bool {
				return slices.ContainsFunc(n.election.roster.view().members, func(m Member) bool { return m.Lag == time.Minute })
			})
		}
		g[0].kill()
		w.settle(g[2], g[1])
	},
	"a gateway cut off from the store gives way before it can see the store again": func(_ *testing.T, w *world) {
		g := w.start(2, never, time.Second)
		g[0].cutFromStore()
		w.settle(g[1], g[0])
		w.expect(takeover{g[1], false})
	},
	"a gateway whose writes stall is relieved": func(_ *testing.T, w *world) {
		g := w.start(2, never, never)
		w.change(func() { g[0].stalled = time.Hour })
		w.settle(g[1], g[0])
	},
	"a standby that loses ZooKeeper leaves a live gateway alone, and still replaces a dead one": func(_ *testing.T, w *world) {
		g := w.start(2, soon, never)
		g[1].link.Cut()
		w.eventually("the standby's session to expire", func() bool { return len(g[0].election.roster.view().members) == 1 })
		w.expect()
		g[0].kill()
		w.settle(g[1])
	},
	"a live owner outside the election is left alone until it stops": func(t *testing.T, w *world) {
		lone, standby := w.prepare(Options{}, never), w.prepare(Options{}, never)
		served, _ := lone.Open(t.Context())
		if err := standby.join(); err != nil {
			t.Fatal(err)
		}
		w.eventually("the standby to redirect to the owner", func() (does bool) {
			w.change(func() { does = standby.standing.Redirect == lone.addr() })
			return does
		})
		w.expect()
		_ = served.Close(t.Context())
		w.settle(standby)
	},
	"targets of one name in two stores do not mix": func(t *testing.T, w *world) {
		other := &world{t: t, servers: w.servers, chroot: w.chroot, lun: "another"}
		ours, theirs := w.start(2, never, never), other.start(3, never, never)
		if _, err := theirs[0].election.Handover(t.Context(), theirs[2].addr()); err != nil {
			t.Error(err)
		}
		other.eventually("the old owner to follow, or it would lose its turn", func() bool {
			_, _, follower := theirs[0].election.state()
			return follower != nil
		})
		theirs[2].kill()
		other.settle(theirs[0], theirs[1])
		w.expect()
		if members, _ := ours[0].election.Members(); len(members) != 2 {
			t.Errorf("got the members %v", members)
		}
	},
	"of gateways that start at once, one serves": func(t *testing.T, w *world) {
		var g []*node
		var all sync.WaitGroup
		for range 4 {
			n := w.prepare(Options{SessionTimeout: never}, never)
			g = append(g, n)
			all.Go(func() {
				if err := n.join(); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
		winner := w.owner
		w.settle(winner, slices.DeleteFunc(g, func(n *node) bool { return n == winner })...)
		w.expect()
	},
	"a handover goes to the named standby, and can come back": func(t *testing.T, w *world) {
		g := w.start(3, never, never)
		if to, err := g[0].election.Handover(t.Context(), g[2].addr()); to != g[2].addr() {
			t.Fatalf("handed over to %q: %v", to, err)
		}
		w.settle(g[2], g[0], g[1])
		if to, err := g[2].election.Handover(t.Context(), ""); to != g[0].addr() {
			t.Fatalf("handed back to %q: %v", to, err)
		}
		w.expect(takeover{g[2], false}, takeover{g[0], false})
	},
	"a handover that cannot work is refused, and one that fails is undone": func(t *testing.T, w *world) {
		g := w.start(2, never, never)
		refused := func(from *node, to, want string) {
			if _, err := from.election.Handover(t.Context(), to); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		refused(g[1], "", "the active one is "+g[0].addr())
		refused(g[0], "192.0.2.1:3260", "no standby at")
		w.change(func() { g[1].unwilling = true })
		refused(g[0], "", "serves again")
		_ = g[1].leave()
		w.eventually("the standby to be gone", func() bool { return len(g[0].election.roster.view().members) == 1 })
		refused(g[0], "", "there is no standby")
		w.expect(takeover{g[0], false})
	},
	"leaving hands over, but a withdrawn target stays put until then": func(t *testing.T, w *world) {
		g := w.start(2, never, never)
		if err := g[0].election.Withdraw(t.Context()); err != nil {
			t.Fatal(err)
		}
		w.expect()
		_ = g[0].leave()
		w.settle(g[1])
	},
	"a node that was deleted comes back, and junk is ignored": func(t *testing.T, w *world) {
		g := w.start(2, never, never)
		conn, dir := g[0].gateway.ensemble.current().conn, g[0].election.roster.dir
		names, _, _ := conn.Children(dir)
		name := names[slices.IndexFunc(names, func(s string) bool { return strings.HasPrefix(s, g[1].election.roster.self) })]
		_, err := conn.Create(dir+"/junk", []byte(`{"id":"junk","role":"active","address":"x"}`), 0, zk.WorldACL(zk.PermAll))
		if err = errors.Join(err, conn.Delete(dir+"/"+name, -1)); err != nil {
			t.Fatal(err)
		}
		w.expect()
		w.settle(g[0], g[1])
	},
	"digest credentials keep strangers out": func(t *testing.T, w *world) {
		ours := Options{User: "gateways", Secret: "right", SessionTimeout: never}
		join := func(opt Options) (*node, error) {
			n := w.prepare(opt, never)
			w.eventually("a session", func() bool { return n.gateway.ensemble.current().up() })
			return n, n.join()
		}
		first, err := join(ours)
		second, err2 := join(ours)
		if err != nil || err2 != nil {
			t.Fatal(err, err2)
		}
		w.settle(first, second)
		for _, opt := range []Options{{}, {User: "gateways", Secret: "wrong"}} {
			stranger, err := join(opt)
			if !errors.Is(err, ErrRefused) || strings.Contains(err.Error(), "wrong") {
				t.Errorf("joining as %q: %v", opt.User, err)
			}
			names, _, _ := first.gateway.ensemble.current().conn.Children(first.election.roster.dir)
			_, err = stranger.gateway.ensemble.current().conn.Set(first.election.roster.dir+"/"+names[0], nil, -1)
			if !errors.Is(err, zk.ErrNoAuth) {
				t.Errorf("changing a gateway's node: %v", err)
			}
		}
	},
	"credentials are not trusted with an election that is open to all": func(t *testing.T, w *world) {
		w.start(1, never, never)
		n := w.prepare(Options{User: "gateways", Secret: "right"}, never)
		w.eventually("a session", func() bool { return n.gateway.ensemble.current().up() })
		if err := n.join(); !errors.Is(err, ErrRefused) {
			t.Errorf("got %v", err)
		}
	},
}

func TestElection(t *testing.T) {
	t.Parallel()
	server := zktest.New(t)
	var all sync.WaitGroup // the scenarios mostly wait, so the limit that t.Parallel sets would only slow them
	for name, run := range scenarios {
		all.Go(func() {
			t.Run(name, func(t *testing.T) { run(t, &world{t: t, servers: server.Addr, chroot: "/test/" + rand.Text()}) })
		})
	}
	all.Wait()
}

func TestZooKeeperDownAtTheStartAndLater(t *testing.T) {
	t.Parallel()
	server := zktest.New(t)
	server.Kill()
	w := &world{t: t, servers: server.Addr}
	active, standby := w.prepare(Options{SessionTimeout: soon}, never), w.prepare(Options{SessionTimeout: soon}, never)
	if err := errors.Join(active.join(), standby.join()); err != nil {
		t.Fatal(err)
	}
	if _, err := active.election.Members(); err == nil || w.owner != active {
		t.Errorf("without ZooKeeper, the owner is %v and the error %v", w.owner, err)
	}
	restart := func() {
		if err := server.Start(); err != nil {
			t.Fatal(err)
		}
	}
	online := func(n *node) bool {
		members, err := n.election.Members()
		return err == nil && len(members) == 2
	}
	restart()
	w.settle(active, standby)

	// It returns with no data, and the standby finds it first.
	server.Kill()
	active.link.Cut()
	w.eventually("the loss to be noticed", func() bool { return !online(active) && !online(standby) })
	if err := server.Wipe(); err != nil {
		t.Fatal(err)
	}
	restart()
	w.eventually("the standby to reconnect", func() bool { return standby.election.roster.view().err == nil })
	active.link.Heal()
	w.eventually("both to be back", func() bool { return online(active) && online(standby) })
	w.expect()
}
