package failover

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/go-zookeeper/zk"
)

const (
	defaultRoot = "/hdfslun"
	defaultPort = "2181"
	// redialPause is how long the library rests after it has tried every server.
	redialPause = time.Second
)

var chrootPattern = regexp.MustCompile(`^(/[\w-][\w.:@-]*)+$`)

// ParseHosts splits ZooKeeper's connection string, HOST[:PORT][,HOST[:PORT]]...[/CHROOT].
func ParseHosts(hosts string) (servers []string, root string, err error) {
	if strings.Contains(hosts, "://") {
		return nil, "", errors.New("expected HOST:PORT,HOST:PORT/CHROOT, not a URL")
	}
	list, chroot, _ := strings.Cut(hosts, "/")
	if strings.Contains(list, "@") {
		return nil, "", errors.New("credentials belong in a file, not among the hosts")
	}
	root = strings.TrimRight("/"+chroot, "/")
	if root == "" {
		root = defaultRoot
	}
	if !chrootPattern.MatchString(root) || strings.HasPrefix(root+"/", "/zookeeper/") {
		return nil, "", fmt.Errorf("%q cannot be the chroot: give one such as /hdfslun/site1, once, after the last host", root)
	}
	for server := range strings.SplitSeq(list, ",") {
		server = strings.TrimSpace(server)
		if !strings.Contains(server, ":") || strings.HasSuffix(server, "]") {
			server = net.JoinHostPort(strings.Trim(server, "[]"), defaultPort)
		}
		if err := CheckAddress(server); err != nil {
			return nil, "", err
		}
		servers = append(servers, server)
	}
	return servers, root, nil
}

// link is a stretch of time for which a session is connected, or with a nil conn, for which none is.
type link struct {
	conn *zk.Conn
	// settled is when the other gateways, if they lost ZooKeeper when this one did, will have had time to return.
	settled time.Time
	ended   chan struct{}
}

func (l *link) up() bool {
	select {
	case <-l.ended:
		return false
	default:
		return l.conn != nil
	}
}

// ensemble keeps a session with ZooKeeper, and starts another whenever one is lost.
type ensemble struct {
	servers []string
	root    string
	opt     Options
	log     *slog.Logger

	mu    sync.Mutex
	link  *link
	flaky bool // it has been without ZooKeeper
}

func (e *ensemble) current() *link {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.link
}

func (e *ensemble) setLink(conn *zk.Conn) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if conn == nil {
		e.flaky = true
	}
	if conn == e.link.conn {
		return
	}
	next := &link{conn: conn, ended: make(chan struct{})}
	if e.flaky {
		next.settled = time.Now().Add(e.opt.SessionTimeout + 2*redialPause)
	}
	close(e.link.ended)
	e.link = next
}

func (e *ensemble) acl() []zk.ACL {
	switch {
	case e.opt.User != "":
		return zk.DigestACL(zk.PermAll, e.opt.User, e.opt.Secret)
	case e.opt.Security.Kerberos: // the name that the server's rules give the principal
		return zk.AuthACL(zk.PermAll)
	}
	return zk.WorldACL(zk.PermAll)
}

// private reports whether an ACL keeps strangers from writing, or there are no credentials with which it could.
func (e *ensemble) private(acl []zk.ACL) bool {
	ours, principals := e.acl()[0], 0
	for _, entry := range acl {
		switch {
		case entry.Perms&^zk.PermRead == 0 || ours.Scheme == "world" || entry.Scheme == ours.Scheme && entry.ID == ours.ID:
		case ours.Scheme == "auth" && entry.Scheme == "sasl":
			principals++
		case ours.Scheme != "auth" || entry.Scheme != "x509": // the maker's certificate is listed beside its principal
			return false
		}
	}
	return principals <= 1
}

func (e *ensemble) run(ctx context.Context) {
	door := &doorman{Security: e.opt.Security}
	defer door.close()
	for ctx.Err() == nil {
		if err := e.session(ctx, door); ctx.Err() == nil {
			e.log.Warn("no session with ZooKeeper; trying again", "servers", e.opt.Hosts, "error", err)
			sleep(ctx, redialPause/10)
		}
	}
}

// session runs one session to its end. It gives up on one that stays disconnected: the library would offer it for
// ever, even to an ensemble that has lost its data and refuses a client from its own future.
func (e *ensemble) session(ctx context.Context, door *doorman) error {
	states := make(chan zk.State, 64)
	conn, _, err := zk.Connect(e.servers, e.opt.SessionTimeout,
		zk.WithDialer(door.dial), zk.WithHostProvider(&rotation{}), zk.WithLogger(libraryLog{e.log}), zk.WithMaxBufferSize(1<<20),
		zk.WithEventCallback(func(event zk.Event) {
			if event.Type == zk.EventSession && len(states) < cap(states) {
				states <- event.State
			}
		}))
	if err != nil {
		return err
	}
	defer conn.Close()
	defer e.setLink(nil)

	patience := e.opt.SessionTimeout + 2*redialPause
	giveUp := time.NewTimer(patience)
	defer giveUp.Stop()
	authenticated := e.opt.User == ""
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-giveUp.C:
			return door.explain(errors.New("no server answers"))
		case state := <-states:
			switch {
			case state == zk.StateExpired:
				return zk.ErrSessionExpired
			case state == zk.StateHasSession:
				if !authenticated { // the library repeats it after each reconnection
					if err := conn.AddAuth("digest", []byte(e.opt.User+":"+e.opt.Secret)); err != nil {
						return err
					}
					authenticated = true
				}
				giveUp.Stop()
				e.setLink(conn)
				e.log.Info("connected to ZooKeeper", "server", conn.Server())
			case state == zk.StateDisconnected && e.current().conn != nil:
				giveUp.Reset(patience)
				e.setLink(nil)
			}
		}
	}
}

// rotation offers the servers by name. The library's own provider resolves them once, and fails if any one is unknown.
type rotation struct {
	mu          sync.Mutex
	servers     []string
	next, tried int
}

func (r *rotation) Init(servers []string) error {
	r.servers, r.next = servers, rand.N(len(servers))
	return nil
}

func (r *rotation) Len() int { return len(r.servers) }

func (r *rotation) Next() (server string, triedAll bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	triedAll = r.tried > 0 && r.tried%len(r.servers) == 0
	r.tried++
	r.next = (r.next + 1) % len(r.servers)
	return r.servers[r.next], triedAll
}

func (r *rotation) Connected() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tried = 0
}

type libraryLog struct{ log *slog.Logger }

func (l libraryLog) Printf(format string, args ...any) {
	l.log.Debug("ZooKeeper client", "says", fmt.Sprintf(format, args...))
}
