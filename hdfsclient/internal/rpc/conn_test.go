package rpc

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

func response(header wire.RPCResponseHeader) []byte {
	body := wire.Append(wire.Append(nil, header), wire.Number{Value: 7})
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
}

func TestEachAnswerHasItsVerdict(t *testing.T) {
	const hadoop = "org.apache.hadoop."
	for _, tc := range []struct {
		header wire.RPCResponseHeader
		want   verdict
	}{
		{wire.RPCResponseHeader{CallID: 1}, answered},
		{wire.RPCResponseHeader{CallID: 2}, elsewhere},
		{wire.RPCResponseHeader{CallID: 1, Status: 1, Exception: "java.io.FileNotFoundException", Message: "/still not started"}, answered},
		{wire.RPCResponseHeader{CallID: 1, Status: 1, Exception: hadoop + "ipc.StandbyException"}, elsewhere},
		{wire.RPCResponseHeader{CallID: 1, Status: 1, Exception: hadoop + "ipc.RetriableException", Message: "Server too busy"}, later},
		{wire.RPCResponseHeader{CallID: 1, Status: 1, Exception: hadoop + "ipc.RetriableException", Message: "NameNode still not started"}, elsewhere},
		{wire.RPCResponseHeader{CallID: -1, Status: 2, Exception: hadoop + "security.AccessControlException"}, refused},
		{wire.RPCResponseHeader{CallID: -1, Status: 2, Exception: hadoop + "ipc.RpcServerException"}, elsewhere},
	} {
		if got := judge(readResponse(bytes.NewReader(response(tc.header)), 1, &wire.Number{})); got != tc.want {
			t.Errorf("%+v has the verdict %d, want %d", tc.header, got, tc.want)
		}
	}
}

func FuzzReadResponse(f *testing.F) {
	f.Add(response(wire.RPCResponseHeader{CallID: 1}))
	f.Add(response(wire.RPCResponseHeader{CallID: 1, Status: 1, Exception: "a.B$C", Message: "one\ntwo\n\tat three"}))
	f.Fuzz(func(t *testing.T, b []byte) {
		remote, ok := errors.AsType[*Error](readResponse(bytes.NewReader(b), 1, &wire.ListingResponse{}))
		if ok && (len(remote.Message) > maxMessage || strings.Contains(remote.Message, "\n")) {
			t.Fatalf("the message is %q", remote.Message)
		}
	})
}

func TestAPatternChoosesTheServersPrincipals(t *testing.T) {
	for pattern, want := range map[string]bool{
		"*": true, "nn/*@A.TEST": true, "{hdfs,nn}/host[0-9].a.test@{A,B}": true, "{hdfs/*@A,nn/h?st1.*@B}": true,
		"nn/host1": false, "hdfs/*": false, "nn/host[!1]*": false, "{nn": false,
	} {
		if got := (Auth{Pattern: pattern}).accepts("nn/host1.a.test"); got != want {
			t.Errorf("%q gives %v", pattern, got)
		}
	}
}
