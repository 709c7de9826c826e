package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/target"
)

const archive = "iqn.2019-03.org.example:archive"

const sampleIETD = `IncomingUser finder discovery-secret
iSNSServer 192.0.2.9
# A comment does not continue \
Target iqn.2019-03.org.example:Archive
    IncomingUser backup a-long#secret
	incominguser	restore	second-secret
    OutgoingUser gateway another-secret
    Lun 0 Path=/mnt/hdfs/archive0,Type=fileio,\
          ScsiId=arch0,ScsiSN=sn0
    LUN 1 path=/mnt/hdfs/archive1,Type=blockio,IOMode=ro
    Lun 5 Path=/mnt/hdfs/fast/, iomode=WB, BlockSize=4096
    Alias Old files
    HeaderDigest CRC32C,None
    DataDigest None
    InitialR2T Yes
    ImmediateData No
    MaxRecvDataSegmentLength 8192
    MaxXmitDataSegmentLength 16384
    MaxBurstLength 262144
    FirstBurstLength 65536
    DefaultTime2Wait 2
    MaxOutstandingR2T 4
    MaxSessions 3
    QueuedCommands 32
    NOPInterval 0
    NOPTimeout 20
    MaxConnections 1
    DefaultTime2Retain 0
    DataPDUInOrder Yes
    DataSequenceInOrder Yes
    ErrorRecoveryLevel 0
    Wthreads 8
TARGET iqn.2019-03.org.example:open
    Lun 0 Path=open
    Wthreads 8
`

func TestIETD(t *testing.T) {
	f := load(t, "ietd.conf", sampleIETD)
	got := f.Targets[0]
	if len(f.Targets) != 2 || got.Name != archive || got.Alias != "Old files" || f.Targets[1].Guarded() {
		t.Errorf("got %+v", f.Targets)
	}
	if auth := describeAuth(Policy{Auth: f.Discovery}); auth != "finder:discovery-secret > :" {
		t.Errorf("discovery has %s", auth)
	}
	if auth := describeAuth(got.Policy); auth != "backup:a-long#secret restore:second-secret > gateway:another-secret" {
		t.Errorf("the target has %s", auth)
	}
	at := func(line int) Position { return Position{f.Path, line} }
	want := []LUN{
		{Name: "archive0", MustExist: true, WriteCache: new(false), SCSIID: "arch0", Serial: "sn0", At: at(8)},
		{Number: 1, Name: "archive1", MustExist: true, WriteCache: new(false), ReadOnly: true, At: at(10)},
		{Number: 5, Name: "fast", MustExist: true, WriteCache: new(true), SectorSize: 4096, At: at(11)},
	}
	if !reflect.DeepEqual(got.LUNs, want) {
		t.Errorf("got %+v\nwant %+v", got.LUNs, want)
	}
	wantParams := target.Params{
		HeaderDigest: target.DigestAny, DataDigest: target.DigestNone, InitialR2T: true, NoImmediateData: true,
		MaxRecvDataSegmentLength: 8192, MaxXmitDataSegmentLength: 16384, MaxBurstLength: 262144, FirstBurstLength: 65536,
		DefaultTime2Wait: 2 * time.Second, MaxOutstandingR2T: 4, MaxSessions: 3, QueuedCommands: 32,
		NOPInterval: -time.Second, NOPTimeout: 20 * time.Second,
	}
	if got.Params != wantParams || f.Targets[1].Params != (target.Params{}) {
		t.Errorf("got %+v\nwant %+v", got.Params, wantParams)
	}
	if all := strings.Join(f.Warnings, "\n"); len(f.Warnings) != 7 || !strings.Contains(all, "ietd.conf:32: Wthreads has no effect") {
		t.Errorf("want one warning for each key without effect, got\n%s", all)
	}
}

const ietdTarget = "Target " + archive + "\n"

// Each file is one that IET's own parser takes, beside a plain one that means the same to it.
func TestWhatIETAcceptsIsReadWithTheSameMeaning(t *testing.T) {
	for _, c := range []struct{ written, plain, warning string }{
		{"InitialR2T Yes # remark", "InitialR2T Yes", ""},
		{"InitialR2T Yes\tas agreed", "InitialR2T Yes", ""},
		{"MaxBurstLength 0x40000 # f\xfcr Windows", "MaxBurstLength 262144", ""},
		{"NOPTimeout 020", "NOPTimeout 16", ""},
		{"QueuedCommands 100000", "QueuedCommands 256", "taken as 256"},
		{"FirstBurstLength 0", "FirstBurstLength 512", "taken as 512"},
		{"HeaderDigest CRC32C, None # either", "HeaderDigest CRC32C,None", ""},
		{"Alias Old files # from 2009", "Alias Old files", ""},
		{"Lun 1 Path=/dev/vg0/LogVol01", "Lun 1 Path=logvol01", ""},
		{"Lun 1 Path=/srv/My Disk (2).IMG,Type=fileio old", "Lun 1 Path=my-disk-2-.img", ""},
		{"Lun 1 Path=/dev/b,ScsiSN=one\t#was Path=/dev/c", "Lun 1 Path=b,ScsiSN=one", ""},
		{"IncomingUser u #a-long-secret # f\xfcr u", "IncomingUser u #a-long-secret", ""},
		{"IncomingUser u a-long-secret hunter", "IncomingUser u a-long-secret", "ends at the first space"},
		{"IncomingUser\nOutgoingUser\nAlias", "", "no value"},
		{"IncomingUser u a-long-secret\nOutgoingUser v hunter-hunter\nOutgoingUser w another-secret",
			"IncomingUser u a-long-secret\nOutgoingUser w another-secret", "replaces"},
		{"OFMarker No\nIFMarkInt 2048\nType 0\niSNSAccessControl No # for now", "", "no effect"},
		{"Target iqn.2019-03.org.example:next # not in use", "Target iqn.2019-03.org.example:next", "has no LUN yet"},
	} {
		const start = ietdTarget + "Lun 0 Path=a\n"
		got, want := load(t, "ietd.conf", start+c.written), load(t, "ietd.conf", start+c.plain)
		warnings := strings.Join(got.Warnings, "\n")
		if !strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "" || strings.Contains(warnings, "hunter") {
			t.Errorf("%q: the warnings are %q, want %q", c.written, warnings, c.warning)
		}
		if got.Warnings, want.Warnings = nil, nil; describe(got) != describe(want) {
			t.Errorf("%q is read as\n%swant\n%s", c.written, describe(got), describe(want))
		}
	}
	if got := load(t, "ietd.conf", ietdTarget+"DataDigest CRC32C").Targets[0].Params.DataDigest; got != target.DigestCRC32CIfOffered {
		t.Errorf("IET admits an initiator that offers no digest, but the setting is %d", got)
	}
}

var ietdMistakes = []mistake{
	{ietdTarget + "Lun 0 \\\nPath=/a\nHeaderDigests None", 4, `unknown key "HeaderDigests": did you mean "HeaderDigest"?`},
	{ietdTarget + "hunter2", 2, "a word alone"},
	{ietdTarget + "IncomingUser hunter2", 2, "a name and a secret"},
	{ietdTarget + "IncomingUser u hunter\xfc", 2, "not UTF-8"},
	{ietdTarget + "IncomingUsr u hunter2", 2, `did you mean "IncomingUser"?`},
	{ietdTarget + "InitialR2T Maybe", 2, "yes or no"},
	{ietdTarget + "Lun 0 Sectors=10000,Type=nullio", 2, "nullio"},
	{ietdTarget + "Lun 0 Path=/a,Type=nullio", 2, "nullio"},
	{ietdTarget + "Lun 0 Path=/a,Type=tape", 2, "fileio or blockio"},
	{ietdTarget + "Lun 0 Path=/a,IOMode=rw", 2, "wt, wb or ro"},
	{ietdTarget + "Lun 0 Path=/a,Mode=ro", 2, `did you mean "IOMode"?`},
	{ietdTarget + "Lun 0 Path=/a,ScsiId=a IOMode=ro", 2, "a comma is missing"},
	{ietdTarget + "Lun 0 Path=/a ScsiId=vg/b", 2, "a comma is missing"},
	{ietdTarget + "Lun 0 Path=/a,Path=/b", 2, "twice"},
	{ietdTarget + "Lun 0 Type=fileio", 2, "needs Path"},
	{ietdTarget + "Lun 0 Path=/dev/vg/__", 2, "its last element names the LUN"},
	{ietdTarget + "Lun 0 Path=/x/Disk\nLun 1 Path=/x/disk", 3, `would both be the LUN "disk"`},
	{ietdTarget + "MaxBurstLength # fast", 2, "needs a value"},
	{ietdTarget + "Lun Path=/a", 2, "expected a number"},
	{ietdTarget + "Lun 0 Path=/x/a\nLun 1 Path=/y/a", 3, `would both be the LUN "a"`},
	{ietdTarget + "Lun 0 Path=/a\nLun 0 Path=/b", 3, "number 0 already"},
	{"Lun 0 Path=/a", 1, "after a Target line"},
	{"Target archive", 1, "not an iSCSI name"},
	{"iSNSAccessControl Yes", 1, "would open the targets"},
}

func TestIETDMistakesComeWithTheirLineAndNoSecret(t *testing.T) {
	for _, m := range ietdMistakes {
		_, err := Load(write(t, "ietd.conf", m.text))
		checkMistake(t, err, "ietd.conf", m)
	}
}

func TestAccessLists(t *testing.T) {
	const absent = "-"
	peers := []struct{ name, addr string }{
		{"iqn.2020-01.org.example:a", "10.0.0.1"},
		{"iqn.2020-01.org.example:b", "10.0.1.1"},
		{"iqn.1998-01.com.vmware:esx", "2001:db8::1"},
	}
	for _, c := range []struct{ allow, deny, want string }{
		{absent, absent, "YYY"},
		{"ALL ALL", absent, "YYY"},
		{"# nothing", absent, "---"},
		{"# nothing", "# nothing", "YYY"},
		{archive + " 10.0.0.1\nALL ALL", absent, "Y--"},
		{strings.ToUpper(archive) + " 10.0.1.0/24, [2001:db8::]/32", absent, "-YY"},
		{"ALL 10.0.0.0/255.255.255.0", absent, "Y--"},
		{"ALL ::ffff:10.0.1.1", absent, "-Y-"},
		{"ALL iqn.2020-01.org.example:B", absent, "-Y-"},
		{"ALL iqn.2020-01.org.example", absent, "---"},
		{"ALL iqn.2020-01.org.example..", absent, "---"},
		{`ALL iqn\.1998-01\.com\.vmware:.*, 10.0.0.1`, absent, "Y-Y"},
		{"iqn.2019-03.org.example:other ALL", absent, "---"},
		{absent, "ALL ALL", "---"},
		{absent, archive + " 10.0.0.1", "-YY"},
		{absent, "iqn.2019-03.org.example:other ALL", "YYY"},
		{archive + " 10.0.0.1", "ALL ALL", "Y--"},
		{archive + " 10.0.0.1", "ALL 10.0.0.0/8", "Y-Y"},
		{archive + " 10.0.0.1", "# nothing", "Y--"},
	} {
		files := []string{"ietd.conf", sampleIETD}
		for name, text := range map[string]string{"initiators.allow": c.allow, "initiators.deny": c.deny} {
			if text != absent {
				files = append(files, name, text)
			}
		}
		f := load(t, files...)
		for _, policy := range []Policy{f.Targets[0].Policy, f.PolicyFor(archive)} {
			got := ""
			for _, peer := range peers {
				got += map[bool]string{true: "Y", false: "-"}[admits(policy, peer.name, peer.addr)]
			}
			if got != c.want || (policy.Allow == nil) != (c.want == "YYY") {
				t.Errorf("allow %q, deny %q: admitted %s, want %s", c.allow, c.deny, got, c.want)
			}
		}
	}
}

func TestAccessListsThatCannotBeHonouredAreRefused(t *testing.T) {
	for file, mistakes := range map[string][]mistake{
		"initiators.allow": {
			{"\nALL backup.example.org", 2, "no address or network"},
			{"10.0.0.1", 1, "starts with a target's name"},
			{archive, 1, "expected addresses"},
			{"ALL iqn.(x", 1, "regular expression"},
			{"ALL iqn.x)|(.*", 1, "regular expression"},
		},
		"initiators.deny": {{"ALL 10.0.0.1\n" + archive + " 10.0.0.2", 2, "only the first counts"}},
		"targets.allow":   {{"ALL ALL\n" + archive + " 192.0.2.1", 2, "--listen"}},
	} {
		for _, m := range mistakes {
			_, err := Load(write(t, "ietd.conf", sampleIETD, file, m.text))
			checkMistake(t, err, file, m)
		}
	}
	path := write(t, "ietd.conf", sampleIETD)
	if err := os.Symlink("unmounted/list", filepath.Join(filepath.Dir(path), "initiators.allow")); err != nil {
		t.Fatal(err)
	}
	_, err := Load(path)
	checkMistake(t, err, "initiators.allow", mistake{"a link to nowhere", 0, "cannot read the access list"})
}

func TestASecretThatGoesOutOfOneTargetAndIntoAnotherIsARisk(t *testing.T) {
	const first = ietdTarget + "Lun 0 Path=a\nIncomingUser a first-long-secret\nOutgoingUser gateway hunter-hunter\n"
	const second = "Target iqn.2019-03.org.example:other\nLun 0 Path=b\nIncomingUser b "
	for text, want := range map[string]string{
		first + second + "hunter-hunter":         "outgoing CHAP secret of target " + archive + " is an incoming one of target iqn.2019-03.org.example:other",
		"IncomingUser d hunter-hunter\n" + first: "an incoming one of discovery",
		first + second + "first-long-secret":     "",
	} {
		risks := strings.Join(load(t, "ietd.conf", text).Risks, "\n")
		if !strings.Contains(risks, want) || want == "" && risks != "" || strings.Contains(risks, "hunter") {
			t.Errorf("the risks are %q, want %q", risks, want)
		}
	}
}
