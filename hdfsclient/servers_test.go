package hdfsclient

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/sasl"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

// thrower stands in front of a plain NameNode, and answers a call itself if throw names an exception for its method.
func thrower(t *testing.T, l net.Listener, server string, throw func(method string) string) {
	serve := func(front net.Conn) {
		defer front.Close()
		back, err := net.Dial("tcp", server)
		if err != nil {
			return
		}
		defer back.Close()
		go func() { _, _ = io.Copy(front, back) }()
		r := bufio.NewReader(front)
		for _, err = io.CopyN(back, r, 7); err == nil; {
			var frame []byte
			if frame, err = sasl.ReadFrame(r, mib); err != nil {
				return
			}
			var header wire.RPCRequestHeader
			var request wire.RequestHeader
			rest, _ := wire.Consume(frame, &header)
			_, _ = wire.Consume(rest, &request) // the first frame is no request
			to := back
			if class := throw(request.Method); class != "" {
				to, frame = front, wire.Append(nil, &wire.RPCResponseHeader{CallID: header.CallID, Status: 1, Exception: class})
			}
			_, err = to.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(frame))), frame...))
		}
	}
	t.Cleanup(func() { l.Close() })
	go func() {
		for front, err := l.Accept(); err == nil; front, err = l.Accept() {
			go serve(front)
		}
	}()
}

func throwing(t *testing.T, throw func(method string) string) (url string) {
	l := listen(t)
	thrower(t, l, strings.TrimPrefix(hdfstest.Shared(t).URL, "hdfs://"), throw)
	return "hdfs://" + l.Addr().String()
}

func TestACreateIsRepeatedWhenTheNameNodeAsksForThat(t *testing.T) {
	var creates atomic.Int64
	c := dialURL(t, throwing(t, func(method string) string {
		if method == "create" && creates.Add(1) < 3 {
			return "org.apache.hadoop.hdfs.server.namenode.RetryStartFileException"
		}
		return ""
	}), Options{})
	put(t, c, hdfstest.Shared(t).TempDir(t)+"/f", nil)
	wantEqual(t, "the tries", creates.Load(), 3)
}

func TestAClusterBeforeTheMinimumIsReadAndNotWritten(t *testing.T) {
	url := throwing(t, func(method string) string {
		if method == "getErasureCodingCodecs" || method == "getHAServiceState" || method == "msync" {
			return "org.apache.hadoop.ipc.RpcNoSuchMethodException"
		}
		return ""
	}) + hdfstest.Shared(t).TempDir(t)
	if _, err := OpenStore(t.Context(), url, StoreOptions{}); !errors.Is(err, ErrTooOld) || !strings.Contains(err.Error(), "older than 2.10") {
		t.Fatalf("got %v", err)
	}
	s, err := OpenStore(t.Context(), url, StoreOptions{ReadOnly: true})
	must(t, err)
	s.Close()
}

// The client has none of the cluster's files, so it knows none of its settings.
func TestAClusterWithSettingsOfItsOwn(t *testing.T) {
	cluster := hdfstest.Start(t, hdfstest.Options{HA: true, DataNodes: 2, Settings: []string{
		"dfs.namenode.fs-limits.min-block-size=3000000", "dfs.namenode.state.context.enabled=false",
		"dfs.client.block.write.replace-datanode-on-failure.enable=false", "dfs.namenode.redundancy.considerLoad=false",
		"dfs.ha.tail-edits.period=1h", "dfs.ha.log-roll.period=-1",
	}})
	ctx, d := t.Context(), cluster.TempDir(t)
	both := func(first, second string, more ...string) Options {
		return Options{Timeout: 3 * time.Minute, ConfDir: confDir(t, append(more, "dfs.ha.namenodes.ns=a,b",
			"dfs.namenode.rpc-address.ns.a="+first, "dfs.namenode.rpc-address.ns.b="+second)...)}
	}
	opt := both(cluster.Addr("nn1"), cluster.Addr("nn2"))
	c := dialURL(t, "hdfs://ns", opt)

	t.Run("TheLeastBlockIsLearnt", func(t *testing.T) {
		must(t, putFile(ctx, c.treeAt(d), "small", []byte("x")))
		before := c.Calls().Mutating
		must(t, putFile(ctx, c.treeAt(d), "next", []byte("x")))
		wantEqual(t, "the changes", c.Calls().Mutating-before, 3) // create, addBlock, complete
	})

	t.Run("OneNameStandsForBothNameNodes", func(t *testing.T) {
		standby, err := net.Listen("tcp", "127.0.0.2:0")
		must(t, err)
		_, port, _ := net.SplitHostPort(standby.Addr().String())
		active, err := net.Listen("tcp", "127.0.0.3:"+port)
		must(t, err)
		thrower(t, standby, cluster.Addr("nn2"), func(string) string { return "" })
		thrower(t, active, cluster.Addr("nn1"), func(string) string { return "" })
		defer func(usual func(context.Context, string) ([]string, error)) { lookupHost = usual }(lookupHost)
		lookupHost = func(context.Context, string) ([]string, error) { return []string{"127.0.0.2", "127.0.0.3"}, nil }
		named := dialURL(t, "hdfs://ns", both(standby.Addr().String(), "", "dfs.client.failover.resolve-needed.ns=true"))
		must(t, errOf(named.Stat(ctx, d)))
	})

	t.Run("AWriterWaitsForANodeThatGaveNotice", func(t *testing.T) {
		data, w := pattern(1, 3000), create(t, c, d+"/rolling", CreateOptions{})
		must(t, errors.Join(w.Write(ctx, data[:1000]), w.Sync(ctx)))
		last := w.block.Nodes[1]
		cluster.Run(t, "dfsadmin", "-shutdownDatanode", "localhost:"+strconv.Itoa(last.ID.IPCPort), "upgrade")
		written := make(chan error, 1)
		cluster.AwaitExit(t, nameOf(t, cluster, last))
		go func() { written <- errors.Join(w.Write(ctx, data[1000:]), w.Sync(ctx)) }()
		cluster.Restart(t, nameOf(t, cluster, last))
		must(t, <-written)
		wantEqual(t, "the replicas", len(w.block.Nodes), 2)
		must(t, w.Close(ctx))
		wantContent(t, c, d+"/rolling", data)
	})

	t.Run("AnObserverAnswersNoCheckOfOwnership", func(t *testing.T) {
		open := func() *Store {
			s, err := OpenStore(ctx, "hdfs://ns"+d, StoreOptions{Options: opt})
			must(t, err)
			t.Cleanup(func() { s.Close() })
			return s
		}
		deposed, first := open(), store.Version{}.Next(1)
		must(t, errors.Join(deposed.Swap(ctx, "head", store.Version{}, first, []byte("v")), deposed.Holds(ctx, "head", first)))
		for _, step := range [][]string{{"-transitionToStandby", "nn1"}, {"-transitionToActive", "nn2"}, {"-transitionToObserver", "nn1"}} {
			cluster.Run(t, "haadmin", step...)
		}
		must(t, open().Swap(ctx, "head", first, first.Keep(2), nil))
		want(t, deposed.Holds(ctx, "head", first), store.ErrConflict)
		storetest.WantFile(t, deposed, "small", []byte("x"))
	})

	t.Run("ANodeThatMayNotBeReplacedIsNamed", func(t *testing.T) {
		w := create(t, dialURL(t, "hdfs://ns", Options{ConfDir: opt.ConfDir}), d+"/short", CreateOptions{})
		must(t, errors.Join(w.Write(ctx, bytes.Repeat([]byte("x"), 512)), w.Sync(ctx)))
		cluster.Kill(t, "dn2")
		err := errors.Join(w.Write(ctx, []byte("y")), w.Sync(ctx))
		if wantUnwell(t, err); !strings.Contains(fmt.Sprint(err), "replace-datanode-on-failure.enable is off") {
			t.Fatalf("got %v", err)
		}
	})
}
