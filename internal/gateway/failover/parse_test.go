package failover

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
)

func TestParseHosts(t *testing.T) {
	for hosts, want := range map[string]string{
		"zk1":                     "zk1:2181 /hdfslun",
		"zk1:2182, zk2/a/b/":      "zk1:2182 zk2:2181 /a/b",
		"[::1],[2001:db8::1]:99/": "[::1]:2181 [2001:db8::1]:99 /hdfslun",
		"":                        "",
		"zk1,":                    "",
		"zk1:port":                "",
		"zk1:2181/a,zk2:2181/a":   "",
		"zk1/a/../b":              "",
		"zk1/zookeeper":           "",
		"zk://zk1":                "",
		"user:hunter2@zk1":        "",
	} {
		servers, root, err := ParseHosts(hosts)
		got := strings.Join(append(servers, root), " ")
		if got != want || (err != nil) != (want == "") || err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %q, %v; want %q", hosts, got, err, want)
		}
	}
}

// A member's address ends up in iSCSI's text keys, where a comma, a space or a zero byte would start something else.
func FuzzDecodeMember(f *testing.F) {
	f.Add([]byte(`{"id":"a","address":"192.0.2.1:3260","role":"active","epochs":{"x":3},"newer":1}`))
	f.Add([]byte(`{"id":"a","address":"[fe80::1%a,b]:3260","role":"standby"}`))
	f.Add([]byte(`{"id":"a","address":"x\u0000y:3260","role":"standby"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := decodeMember(data)
		if err != nil {
			return
		}
		if strings.ContainsAny(m.Address, ", =\x00\n") {
			t.Fatalf("accepted the address %q", m.Address)
		}
		if len(m.Epochs) == 0 {
			m.Epochs = nil
		}
		data, _ = json.Marshal(m)
		if again, err := decodeMember(data); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}
