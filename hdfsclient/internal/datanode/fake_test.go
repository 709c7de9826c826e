package datanode

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// fake is a DataNode that answers probes, and leaves each operation to serve. It makes faults that no real one does on demand.
func fake(t testing.TB, c *Cluster, serve func(net.Conn, *bufio.Reader)) *Node {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			tcp, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer tcp.Close()
				r := bufio.NewReader(tcp)
				if _, err := r.Discard(3); err == nil && wire.Read(r, &wire.Empty{}) == nil {
					serve(tcp, r)
				}
			}()
		}
	}()
	return c.Node(wire.DatanodeInfo{ID: wire.DatanodeID{IP: "127.0.0.1", XferPort: l.Addr().(*net.TCPAddr).Port}})
}

func newCluster(timeout time.Duration) *Cluster {
	return &Cluster{Timeout: timeout, Heartbeat: time.Hour, Log: slog.New(slog.DiscardHandler)}
}

const chunk = 16

var content = []byte("The quick brown fox jumps over the lazy dog, and does so twice.")

// readAnswer is content in two packets.
func readAnswer() []byte {
	b := wire.Append(nil, wire.OpResponse{Read: wire.ReadInfo{Checksum: wire.Checksum{Type: wire.ChecksumCRC32C, ChunkSize: chunk}}})
	for i, data := range [][]byte{content[:2*chunk], content[2*chunk:], nil} {
		sums := appendSums(nil, data, chunk, castagnoli)
		h := packetHeader{offset: int64(min(i*2*chunk, len(content))), last: data == nil, dataSize: len(data), sumsSize: len(sums)}
		b = slices.Concat(h.append(b), sums, data)
	}
	return b
}

type noDeadline struct{ net.Conn }

func (noDeadline) SetDeadline(time.Time) error { return nil }

// receive reports whether an answer passes, and fails the test if it then gives wrong bytes.
func receive(t *testing.T, answer []byte) bool {
	r := rangeRead{conn: &conn{Conn: noDeadline{}, r: bufio.NewReader(bytes.NewReader(answer))}, p: make([]byte, 50), off: 5}
	passed := r.receive(true) == nil && !r.mismatch
	if passed && r.table != nil && !bytes.Equal(r.p, content[5:55]) {
		t.Fatalf("%q passed", r.p)
	}
	return passed
}

func TestNoCutAndNoFlippedBitGivesWrongBytes(t *testing.T) {
	answer := readAnswer()
	if !receive(t, answer) {
		t.Fatal("the whole answer failed")
	}
	for i := range answer {
		if receive(t, answer[:i]) {
			t.Fatalf("an answer cut to %d bytes passed", i)
		}
		for bit := range 8 {
			changed := bytes.Clone(answer)
			changed[i] ^= 1 << bit
			receive(t, changed)
		}
	}
}

func FuzzReadAnswer(f *testing.F) {
	f.Add(readAnswer())
	f.Fuzz(func(t *testing.T, answer []byte) {
		for _, verify := range []bool{false, true} {
			p := make([]byte, 51)
			r := rangeRead{conn: &conn{Conn: noDeadline{}, r: bufio.NewReader(bytes.NewReader(answer))}, p: p[:50], off: 5}
			if _ = r.receive(verify); p[50] != 0 {
				t.Fatal("a read went past its buffer")
			}
		}
	})
}

func TestANodeThatHangsUpIsNeitherTheEndOfTheFileNorDamage(t *testing.T) {
	n := fake(t, newCluster(time.Minute), func(net.Conn, *bufio.Reader) {})
	err := n.Read(t.Context(), &Block{}, make([]byte, 10), 0, true)
	if err == nil || errors.Is(err, io.EOF) || errors.Is(err, ErrMissing) || !n.suspect() {
		t.Fatalf("got %v; suspect: %v", err, n.suspect())
	}
}

// openFake returns a pipeline of two nodes. The first answers each packet with what ack returns, if that is not nil.
func openFake(t *testing.T, timeout time.Duration, ack func(seqno int64) *wire.PipelineAck) (*Pipeline, []*Node) {
	c := newCluster(timeout)
	head := fake(t, c, func(tcp net.Conn, r *bufio.Reader) {
		for _, err := tcp.Write(wire.Append(nil, wire.OpResponse{})); err == nil; {
			var h packetHeader
			if h, err = readPacketHeader(r); err != nil {
				return
			}
			if answer := ack(h.seqno); answer != nil {
				_, err = tcp.Write(wire.Append(nil, answer))
			}
		}
	})
	nodes := []*Node{head, fake(t, c, func(net.Conn, *bufio.Reader) {})}
	p, err := Open(t.Context(), Setup{Target: Target{Block{Nodes: nodes}, []int{1, 1}, []string{"a", "b"}}, ChunkSize: chunk})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	return p, nodes
}

func syncOnce(t *testing.T, p *Pipeline) error {
	seqno, err := p.Send(t.Context(), Packet{Sync: true})
	if err != nil {
		return err
	}
	return p.Wait(t.Context(), seqno)
}

func TestASyncNeedsEveryNode(t *testing.T) {
	for name, tc := range map[string]struct {
		ack     wire.PipelineAck
		culprit int
	}{
		"an error":      {wire.PipelineAck{Replies: []int{0, 1}}, 1},
		"a short reply": {wire.PipelineAck{Replies: []int{0}}, 1},
		"out of turn":   {wire.PipelineAck{Seqno: 1, Replies: []int{0, 0}}, 0},
	} {
		p, nodes := openFake(t, time.Minute, func(int64) *wire.PipelineAck { return &tc.ack })
		if failure, ok := errors.AsType[*Failure](syncOnce(t, p)); !ok || failure.Node != nodes[tc.culprit] {
			t.Errorf("%s: got %v", name, failure)
		}
	}
}

func TestSyncsOverlapAndABusyNodeIsNotBlamed(t *testing.T) {
	const timeout = time.Second
	release := make(chan struct{})
	p, nodes := openFake(t, timeout, func(seqno int64) *wire.PipelineAck {
		<-release
		return &wire.PipelineAck{Seqno: seqno, Replies: []int{0, 0}}
	})
	var waits sync.WaitGroup
	for range 5 {
		seqno, err := p.Send(t.Context(), Packet{Sync: true})
		waits.Go(func() {
			if err := errors.Join(err, p.Wait(t.Context(), seqno)); err != nil {
				t.Error(err)
			}
		})
	}
	time.Sleep(2 * timeout)
	close(release)
	if waits.Wait(); nodes[0].suspect() || p.Acked() != 5 {
		t.Fatalf("%d syncs were acknowledged; suspect: %v", p.Acked(), nodes[0].suspect())
	}
}

func TestSilenceEndsThoughProbesAreAnswered(t *testing.T) {
	p, nodes := openFake(t, 300*time.Millisecond, func(int64) *wire.PipelineAck { return nil })
	nodes[1].record.stalls = 1 // it was in the last such pipeline too
	if failure, ok := errors.AsType[*Failure](syncOnce(t, p)); !ok || failure.Node != nodes[1] {
		t.Fatalf("got %v", failure)
	}
}
