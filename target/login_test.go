package target_test

import (
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/target"
)

var guarded = target.Auth{
	Incoming: []target.Credential{{User: "first", Secret: "first-secret"}, {User: "second", Secret: "second-secret"}},
	Outgoing: target.Credential{User: "gateway", Secret: "gateway-secret"},
}

func startGuarded(t *testing.T) *rig {
	cfg := serving(targetName, newDisk())
	cfg.Auth = guarded
	return start(t, cfg)
}

func identity(more ...string) []byte {
	return iscsitest.Text(append([]string{"InitiatorName=iqn.2026-12.test:raw", "TargetName=" + targetName}, more...)...)
}

func loginStatus(p *iscsitest.PDU) uint32 { return p.Get(36) >> 16 }

func TestCHAPChoosesTheBestCommonAlgorithm(t *testing.T) {
	r := startGuarded(t)
	for offered, want := range map[string]string{"5": "5", "5,6": "6", "7,5,6": "7", "5,6,7,8": "8", "99,0x5": "5"} {
		c := r.connect(options{
			User: "second", Secret: "second-secret", TargetUser: "gateway", TargetSecret: "gateway-secret",
			Keys: map[string]string{"CHAP_A": offered},
		})
		if err := c.LogIn(); err != nil || c.Keys["CHAP_A"] != want {
			t.Errorf("CHAP_A=%s: chose %q, want %s: %v", offered, c.Keys["CHAP_A"], want, err)
		}
	}
	r.wantRefusal(options{User: "first", Secret: "first-secret", Keys: map[string]string{"CHAP_A": "4"}}, 0x0201)
}

func TestCHAPRefusesWhoeverLacksTheSecret(t *testing.T) {
	r := startGuarded(t)
	r.dial(options{User: "first", Secret: "first-secret"})
	r.wantRefusal(options{}, 0x0201)
	r.wantRefusal(options{User: "first", Secret: "second-secret"}, 0x0201)
	r.wantRefusal(options{User: "gateway", Secret: "gateway-secret"}, 0x0201)
	if n := r.Stats().LoginFailures; n != 3 {
		t.Errorf("LoginFailures is %d, want 3", n)
	}
}

func TestAuthenticationCannotBeSkipped(t *testing.T) {
	r := startGuarded(t)
	type request struct {
		flags byte
		text  []byte
	}
	method, algorithm := request{0, identity("AuthMethod=CHAP")}, request{0, iscsitest.Text("CHAP_A=5")}
	for name, requests := range map[string][]request{
		"starting in the second stage": {{0x87, identity()}},
		"going straight on":            {{0x83, identity()}},
		"changing the stage unasked":   {method, {0x87, nil}},
		"changing the method":          {method, {0x81, iscsitest.Text("AuthMethod=None")}},
		"sending no response":          {method, algorithm, {0x83, nil}},
		"sending an empty response":    {method, algorithm, {0x83, iscsitest.Text("CHAP_N=first", "CHAP_R=0x")}},
		"changing the target":          {{0, iscsitest.Text("InitiatorName=iqn.a", "SessionType=Discovery")}, {0x83, iscsitest.Text("SessionType=Normal")}},
	} {
		c := r.connect(options{})
		var reply *iscsitest.PDU
		for _, q := range requests {
			reply = c.ask(c.LoginRequest(q.flags, q.text))
		}
		if loginStatus(reply)>>8 != 2 {
			t.Errorf("%s: status %04x", name, loginStatus(reply))
		}
		c.wantDropped()
	}
	c := r.connect(options{})
	if reply := c.ask(c.LoginRequest(0x83, method.text)); reply.Header[1]&0x80 != 0 {
		t.Error("the target left the security stage before the challenge")
	}
}

func TestMutualCHAPGivesNoAnswerThatCouldBeReplayed(t *testing.T) {
	cfg := serving(targetName, newDisk())
	cfg.Auth = target.Auth{Incoming: guarded.Incoming}
	r := start(t, cfg)
	opt := options{User: "first", Secret: "first-secret", TargetUser: "gateway", TargetSecret: "second-secret"}
	r.wantRefusal(opt, 0x0201)
	cfg.Auth.Outgoing = target.Credential{User: "gateway", Secret: "second-secret"}
	r.configure(cfg)
	r.wantRefusal(opt, 0x0201)

	r = startGuarded(t)
	for _, reflected := range []bool{false, true} {
		c := r.connect(options{})
		c.ask(c.LoginRequest(0, identity("AuthMethod=CHAP")))
		keys := c.ask(c.LoginRequest(0, iscsitest.Text("CHAP_A=5"))).Keys()
		id, err := strconv.Atoi(keys["CHAP_I"])
		check(t, err)
		challenge, err := hex.DecodeString(keys["CHAP_C"][2:])
		check(t, err)
		response := md5.Sum(slices.Concat([]byte{byte(id)}, []byte("first-secret"), challenge))
		own := map[bool]string{false: "0bAQID", true: keys["CHAP_C"]}[reflected]
		reply := c.ask(c.LoginRequest(0x81, iscsitest.Text("CHAP_N=first", fmt.Sprintf("CHAP_R=%#x", response), "CHAP_I=1", "CHAP_C="+own)))
		if answered := reply.Keys()["CHAP_R"] != ""; answered == reflected {
			t.Errorf("the challenge %s got the status %04x and %q", own, loginStatus(reply), reply.Data)
		}
	}
}

func TestAllowListsGuardLoginAndDiscovery(t *testing.T) {
	const friend = "iqn.2026-12.test:friend"
	byName, byAddress, closed := serving(targetName, newDisk()), serving(otherName, newDisk()), serving("iqn.2026-12.test:closed", newDisk())
	byName.Allow = target.AllowList(nil, []string{strings.ToUpper(friend)})
	byAddress.Allow = target.AllowList([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, nil)
	closed.Allow = target.AllowList([]netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, []string{friend})
	r := start(t, byName, byAddress, closed)
	r.dial(options{Initiator: friend})
	r.dial(options{Target: strings.ToUpper(otherName)})
	r.wantRefusal(options{}, 0x0202)
	r.wantRefusal(options{Initiator: friend, Target: closed.Name}, 0x0202)
	r.wantRefusal(options{Target: "iqn.2026-12.test:missing"}, 0x0203)
	for initiator, want := range map[string][]string{friend: {targetName, otherName}, "": {otherName}} {
		found, err := iscsitest.Discover(r.ctx, r.addr, options{Initiator: initiator})
		if got := slices.Sorted(maps.Keys(found)); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q discovers %v, want %v: %v", initiator, got, want, err)
		}
	}
}

func TestDiscoveryHasItsOwnSecrets(t *testing.T) {
	r := start(t)
	check(t, r.Configure(r.ctx, target.Config{Discovery: guarded, Targets: []target.Target{serving(targetName, newDisk()), serving(otherName)}}))
	if _, err := iscsitest.Discover(r.ctx, r.addr, options{}); !errors.As(err, new(*iscsitest.LoginError)) {
		t.Errorf("discovery with no secret: %v", err)
	}
	found, err := iscsitest.Discover(r.ctx, r.addr, options{User: "first", Secret: "first-secret", TargetUser: "gateway", TargetSecret: "gateway-secret"})
	if err != nil || len(found) != 2 {
		t.Errorf("found %v: %v", found, err)
	}
	c := r.raw(options{}) // a session with an open target is no way round
	for wanted, want := range map[string]string{"All": "", otherName: "", "": targetName} {
		if got := c.ask(c.Request(iscsitest.OpText, iscsitest.FlagFinal, iscsitest.Text("SendTargets="+wanted))).Keys()["TargetName"]; got != want {
			t.Errorf("SendTargets=%s listed %q, want %q", wanted, got, want)
		}
	}
}

func TestDiscoveryListsEveryPortalOverManyPDUs(t *testing.T) {
	r := start(t)
	v6 := r.listen("[::1]:0")
	var targets []target.Target
	for i := range 200 {
		targets = append(targets, target.Target{Name: fmt.Sprint(targetName, i), Portals: []string{"192.0.2.9:3260", r.addr}})
	}
	r.configure(append(targets, serving(targetName, newDisk()))...)
	var found map[string][]string
	var err error
	eventually(t, "both listeners are listed", func() bool {
		found, err = iscsitest.Discover(r.ctx, v6, options{Keys: map[string]string{"MaxRecvDataSegmentLength": "512"}})
		return err != nil || len(found[targetName]) == 2
	})
	if got, want := found[targets[199].Name], []string{v6, r.addr, "192.0.2.9:3260"}; len(found) != 201 || !slices.Equal(got, want) {
		t.Errorf("%d targets, the last at %v, want %v: %v", len(found), got, want, err)
	}
	r.addr = v6
	check(t, r.dial(options{}).WriteAt(r.ctx, filled(1, 512), 0))
}

func TestKeysAreNegotiatedByTheirRules(t *testing.T) {
	cfg := serving(targetName, newDisk())
	cfg.Alias = "the archive"
	cfg.Params = target.Params{HeaderDigest: target.DigestCRC32C, DataDigest: target.DigestNone, InitialR2T: true, DefaultTime2Wait: 3e9}
	r := start(t, cfg)
	offer := make(map[string]string)
	want := map[string]string{"TargetAlias": "the archive", "TargetPortalGroupTag": "1", "MaxRecvDataSegmentLength": "1048576"}
	for _, row := range [][3]string{
		{"HeaderDigest", "None,CRC32C", "CRC32C"}, {"DataDigest", "CRC32C,None", "None"},
		{"InitialR2T", "No", "Yes"}, {"ImmediateData", "Maybe", "Reject"},
		{"MaxBurstLength", "0x4000", "16384"}, {"FirstBurstLength", "65536", "16384"},
		{"MaxOutstandingR2T", "0", "Reject"}, {"MaxConnections", "8", "1"}, {"ErrorRecoveryLevel", "2", "0"},
		{"DefaultTime2Wait", "2", "3"}, {"DefaultTime2Retain", "20", "0"},
		{"DataPDUInOrder", "No", "Yes"}, {"OFMarker", "Yes", "No"}, {"TaskReporting", "FastAbort,RFC3720", "RFC3720"},
	} {
		offer[row[0]], want[row[0]] = row[1], row[2]
	}
	for i := range 400 { // enough for both the request and the answer to span PDUs
		key := fmt.Sprintf("X-org.example.a-key-of-its-own-%d", i)
		offer[key], want[key] = "1", "NotUnderstood"
	}
	c := r.connect(options{Keys: offer})
	check(t, c.LogIn())
	for key, value := range want {
		if c.Keys[key] != value {
			t.Errorf("%s=%s, want %s", key, c.Keys[key], value)
		}
	}
	c.sync()
	r.wantRefusal(options{}, 0x0200) // with no header digest
}

func TestADigestThatIsWantedButNotRequired(t *testing.T) {
	cfg := serving(targetName, newDisk())
	cfg.Params = target.Params{HeaderDigest: target.DigestCRC32CIfOffered, DataDigest: target.DigestCRC32CIfOffered}
	c := start(t, cfg).connect(options{Keys: map[string]string{"HeaderDigest": "None,CRC32C", "DataDigest": "None"}})
	check(t, c.LogIn())
	if header, data := c.Keys["HeaderDigest"], c.Keys["DataDigest"]; header != "CRC32C" || data != "None" {
		t.Errorf("the digests are %s and %s, want CRC32C and None", header, data)
	}
}

func TestMalformedLoginsGetTheirStatus(t *testing.T) {
	r := start(t, serving(targetName, newDisk()))
	for name, c := range map[string]struct {
		text   []byte
		change func(*iscsitest.PDU)
		status uint32
	}{
		"no initiator":        {text: iscsitest.Text("TargetName=" + targetName), status: 0x0207},
		"no target":           {text: iscsitest.Text("InitiatorName=iqn.a"), status: 0x0207},
		"a newline in a name": {text: iscsitest.Text("InitiatorName=iqn.a\nb", "TargetName="+targetName), status: 0x0207},
		"a strange type":      {text: identity("SessionType=Other"), status: 0x0209},
		"a key twice":         {text: identity("MaxBurstLength=512", "MaxBurstLength=1024"), status: 0x0200},
		"no equals sign":      {text: identity("nonsense"), status: 0x0200},
		"too long a PDU":      {text: identity("X-a=" + strings.Repeat("a", 9000)), status: 0x0200},
		"a later version":     {identity(), func(p *iscsitest.PDU) { p.Header[2], p.Header[3] = 2, 1 }, 0x0205},
		"an unknown session":  {identity(), func(p *iscsitest.PDU) { p.Header[15] = 9 }, 0x020a},
		"a reserved stage":    {identity(), func(p *iscsitest.PDU) { p.Header[1] = 0x86 }, 0x0200},
	} {
		conn := r.connect(options{})
		request := conn.LoginRequest(0x87, c.text)
		if c.change != nil {
			c.change(request)
		}
		if got := loginStatus(conn.ask(request)); got != c.status {
			t.Errorf("%s: status %04x, want %04x", name, got, c.status)
		}
		conn.wantDropped()
	}
}
