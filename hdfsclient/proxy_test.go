package hdfsclient

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/store/storetest"
)

func listen(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

// proxy stands in front of a server. Each reply is passed on if deliver, given the last request, returns true;
// otherwise the connection is dropped.
func proxy(t testing.TB, server string, deliver func(request []byte) bool) (url string) {
	l := listen(t)
	relay := func(from, to net.Conn, pass func([]byte) bool) {
		defer from.Close()
		defer to.Close()
		for buf := make([]byte, 64<<10); ; {
			n, err := from.Read(buf)
			if err != nil || !pass(buf[:n]) || errOf(to.Write(buf[:n])) != nil {
				return
			}
		}
	}
	go func() {
		for {
			front, err := l.Accept()
			if err != nil {
				return
			}
			back, err := net.Dial("tcp", server)
			if err != nil {
				front.Close()
				continue
			}
			var request atomic.Value
			go relay(front, back, func(p []byte) bool { request.Store(bytes.Clone(p)); return true })
			go relay(back, front, func([]byte) bool { return deliver(request.Load().([]byte)) })
		}
	}()
	return "hdfs://" + l.Addr().String()
}

func dialThrough(t testing.TB, deliver func(request []byte) bool) *Client {
	return dialURL(t, proxy(t, strings.TrimPrefix(hdfstest.Shared(t).URL, "hdfs://"), deliver), Options{})
}

func dialURL(t testing.TB, url string, opt Options) *Client {
	t.Helper()
	c, err := Dial(t.Context(), url, opt)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func TestALostReplyChangesNothing(t *testing.T) {
	loseEachReply(t, hdfstest.Shared(t))
}

func loseEachReply(t *testing.T, cluster *hdfstest.Cluster) {
	var replies atomic.Int64
	c := dialURL(t, proxy(t, strings.TrimPrefix(cluster.URL, "hdfs://"), func(request []byte) bool {
		return bytes.Contains(request, []byte("msync")) || replies.Add(1)%2 == 0 // each call is carried out, and loses its reply
	}), Options{})
	d := cluster.TempDir(t)
	ctx, data := t.Context(), pattern(1, 2*mib+1)
	put(t, c, d+"/f", data[:mib+1])
	w, err := c.Append(ctx, d+"/f")
	must(t, err)
	must(t, errors.Join(w.Write(ctx, data[mib+1:]), w.Sync(ctx), w.Close(ctx)))
	must(t, c.Rename(ctx, d+"/f", d+"/g"))
	want(t, c.Rename(ctx, d+"/f", d+"/h"), syscall.ENOENT)
	wantContent(t, c, d+"/g", data)
	want(t, errOf(c.Create(ctx, d+"/g", CreateOptions{})), syscall.EEXIST)
	create(t, c, d+"/open", CreateOptions{})
	want(t, errOf(c.Create(ctx, d+"/open", CreateOptions{})), syscall.EEXIST)
	want(t, errOf(c.Append(ctx, d+"/open")), syscall.EBUSY)
	want(t, c.Rename(ctx, d+"/open", d+"/g"), syscall.EEXIST)
	must(t, errors.Join(c.SetXAttr(ctx, d+"/g", "user.a", []byte("b"), unix.XATTR_CREATE), c.RemoveXAttr(ctx, d+"/g", "user.a")))
	must(t, c.Remove(ctx, d+"/g"))
	want(t, c.Remove(ctx, d+"/g"), syscall.ENOENT)
	must(t, putFile(ctx, c.treeAt(d), "a/b/chunk", data))
	storetest.WantFile(t, c.treeAt(d), "a/b/chunk", data)
	if lost, calls := uint64(replies.Load()/2), c.Calls().Total; lost < calls {
		t.Fatalf("only %d of %d calls lost a reply", lost, calls)
	}
}

func TestASlowCallHoldsUpNoOtherAndEndsWithItsContext(t *testing.T) {
	_, d := shared(t)
	arrived := make(chan struct{})
	arrive := sync.OnceFunc(func() { close(arrived) })
	c := dialThrough(t, func(request []byte) bool {
		if bytes.Contains(request, []byte("mkdirs")) {
			arrive()
			<-t.Context().Done()
		}
		return true
	})
	ctx, cancel := context.WithCancel(t.Context())
	slow := make(chan error)
	go func() { slow <- c.Mkdir(ctx, d+"/slow", 0o755) }()
	<-arrived
	must(t, errOf(c.Stat(t.Context(), d+"/slow")))
	select {
	case err := <-slow:
		t.Fatal(fmt.Errorf("the slow call ended before the stat: %w", err))
	default:
	}
	cancel()
	want(t, <-slow, context.Canceled)
}
