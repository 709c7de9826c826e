package fusefs

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/hdfslun/hdfslun/hdfsclient"
)

// message is a protocol buffer.
type message []byte

func (m message) number(field protowire.Number, n int) message {
	return protowire.AppendVarint(protowire.AppendTag(m, field, protowire.VarintType), uint64(n))
}

func (m message) bytes(field protowire.Number, b []byte) message {
	return protowire.AppendBytes(protowire.AppendTag(m, field, protowire.BytesType), b)
}

// field returns a field's value as it is encoded.
func (m message) field(want protowire.Number) []byte {
	for len(m) > 0 {
		field, kind, n := protowire.ConsumeTag(m)
		if field == want {
			return m[n:]
		}
		m = m[n+protowire.ConsumeFieldValue(field, kind, m[n:]):]
	}
	return nil
}

func (m message) text(field protowire.Number) string {
	s, _ := protowire.ConsumeString(m.field(field))
	return s
}

// hugeDirectory is a NameNode whose root has more entries than a real one could be given in a test. They are made up
// when they are asked for, and named by their numbers.
type hugeDirectory struct {
	entries int
	kind    int // HdfsFileStatusProto.FileType
}

const kindDirectory, kindFile = 1, 2

func entryName(i int) string { return fmt.Sprintf("part-%09d", i) }

// entryNumber is -1 for any other name.
func entryNumber(name string) int {
	if i, err := strconv.Atoi(strings.TrimPrefix(name, "part-")); err == nil {
		return i
	}
	return -1
}

func (d hugeDirectory) status(i int) message {
	kind := d.kind
	if i < 0 {
		kind = kindDirectory
	}
	return message{}.number(1, kind).bytes(2, []byte(entryName(i))).bytes(4, message{}.number(1, 0o755)).
		bytes(5, []byte("1")).bytes(6, []byte("1")).number(13, i+2)
}

func (d hugeDirectory) answer(method string, request message) message {
	const pageSize = 1000 // dfs.ls.limit
	switch method {
	case "getServerDefaults":
		return message{}.bytes(1, message{}.number(2, 512))
	case "getFileInfo":
		if i := entryNumber(path.Base(request.text(1))); i >= 0 || request.text(1) == "/" {
			return message{}.bytes(1, d.status(i))
		}
	case "getListing":
		var page message
		first := entryNumber(request.text(2)) + 1
		end := min(first+pageSize, d.entries)
		for i := first; i < end; i++ {
			page = page.bytes(1, d.status(i))
		}
		return message{}.bytes(1, page.number(2, d.entries-end))
	}
	return nil
}

// serve speaks Hadoop's RPC: a preamble, then frames of a header and, in a call, the method and its request.
func (d hugeDirectory) serve(conn net.Conn) {
	defer conn.Close()
	r := bufio.NewReader(conn)
	_, err := r.Discard(len("hrpc") + 3)
	for greeted := false; err == nil; greeted = true {
		var length uint32
		err = binary.Read(r, binary.BigEndian, &length)
		frame := make([]byte, length)
		if _, short := io.ReadFull(r, frame); err != nil || short != nil || !greeted {
			continue
		}
		var parts [3]message
		for i := range parts {
			part, n := protowire.ConsumeBytes(frame)
			parts[i], frame = part, frame[n:]
		}
		call, _ := protowire.ConsumeVarint(parts[0].field(3))
		reply := protowire.AppendBytes(nil, message{}.number(1, int(protowire.DecodeZigZag(call))))
		reply = protowire.AppendBytes(reply, d.answer(parts[1].text(1), parts[2]))
		_, err = conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(reply))), reply...))
	}
}

// mount mounts the directory, with a limit on the nodes that is small beside it.
func (d hugeDirectory) mount(t *testing.T, limit int) (f *FS, nodes func() int) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go d.serve(conn)
		}
	}()
	client, err := hdfsclient.Dial(t.Context(), "hdfs://"+l.Addr().String(), hdfsclient.Options{ConfDir: t.TempDir(), User: "1"})
	check(t, err)
	t.Cleanup(func() { client.Close() })
	f = mount(t, Options{HDFS: client})
	tree := f.below.(*requests)
	tree.mu.Lock()
	defer tree.mu.Unlock()
	tree.maxNodes = limit
	return f, func() int {
		tree.mu.Lock()
		defer tree.mu.Unlock()
		return len(tree.nodes)
	}
}

func liveHeap() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

// The heap is the whole process's, so this test must not run beside others.
func TestListingHoldsOnePage(t *testing.T) {
	const entries, allowed = 500_000, 8 << 20 // keeping the names alone would take 16 MB
	f, _ := hugeDirectory{entries, kindFile}.mount(t, 2000)
	dir, before, seen, most := open(t, f.dir, os.O_RDONLY), liveHeap(), 0, 0
	for {
		names, err := dir.Readdirnames(entries / 20)
		if errors.Is(err, io.EOF) {
			break
		}
		check(t, err)
		for _, name := range names {
			if entryNumber(name) != seen {
				t.Fatalf("entry %d is %s", seen, name)
			}
			seen++
		}
		most = max(most, liveHeap()-before)
	}
	t.Logf("the heap grew by %d bytes", most)
	if seen != entries || most > allowed {
		t.Errorf("listed %d of %d names in %d bytes", seen, entries, most)
	}
}

func TestIdleNodesAreGivenUp(t *testing.T) {
	const entries, limit = 5000, 500
	for _, tc := range []struct {
		name      string
		kind      int
		oldKernel bool
	}{
		{"files", kindFile, false},
		{"directories", kindDirectory, false},
		{"files on an old kernel", kindFile, true},
		{"directories on an old kernel", kindDirectory, true},
	} {
		t.Run(tc.name, func(t *testing.T) {
			f, nodes := hugeDirectory{entries, tc.kind}.mount(t, limit)
			tree := f.below.(*requests)
			tree.mu.Lock()
			prunes := tree.kernelPrunes && !tc.oldKernel
			tree.kernelPrunes = prunes
			tree.mu.Unlock()
			first := path.Join(f.dir, entryName(0))
			held := open(t, first, unix.O_PATH)
			for i := range entries {
				_, err := os.Stat(path.Join(f.dir, entryName(i)))
				check(t, err)
			}
			if tc.kind == kindFile || prunes {
				eventually(t, "the kernel has given up idle nodes", func() bool { return nodes() <= limit })
			}
			if shown, err := os.Readlink(fmt.Sprint("/proc/self/fd/", held.Fd())); tc.kind == kindDirectory && shown != first {
				t.Errorf("a directory that is in use now has the path %q: %v", shown, err)
			}
		})
	}
}
