package identity

import (
	"bytes"
	"strings"
	"testing"
)

const rules = `RULE:[2:$1@$0](nn@HADOOP\.TEST)s/.*/hdfs/
	RULE:[1:$1@$0](.*@AD\.TEST)s/@.*///L
	RULE:[2:$2-$1](.*-svc)s/(\w+)\.\w+-(\w+)/$2_$1/ RULE:[1:$1](a\.b\.c)s/\./\$/g
	DEFAULT`

func TestRulesGiveTheShortName(t *testing.T) {
	for principal, want := range map[string]string{
		"nn/host@HADOOP.TEST": "hdfs", "Alice@AD.TEST": "alice", "svc/one.test@X": "svc_one", "a.b.c@X": "a$b$c", "bob/admin@HADOOP.TEST": "bob",
	} {
		if got, err := ShortName(rules, principal, "HADOOP.TEST"); got != want || err != nil {
			t.Errorf("%s is %q, %v; want %q", principal, got, err, want)
		}
	}
	for text, words := range map[string]string{rules: "no rule applies", "RULE:1": "is no rule", "RULE:[1:$1]s/(?!x)//": "RULE:[1:$1]"} {
		if got, err := ShortName(text, "eve@ELSEWHERE", "HADOOP.TEST"); got != "eve" || err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%q gives %q, %v", text, got, err)
		}
	}
}

func FuzzShortName(f *testing.F) {
	f.Add(rules, "nn/host@HADOOP.TEST")
	f.Fuzz(func(t *testing.T, rules, principal string) {
		if name, err := ShortName(rules, principal, "R"); name == "" && err == nil {
			t.Fatal("neither a name nor an error")
		}
	})
}

func FuzzParseTokens(f *testing.F) {
	f.Add([]byte("HDTS\x00\x01\x01a\x8f\x02id\x01p\x01k\x01s\x00"))
	f.Add([]byte("HDTS\x01\x08\x0a\x06\x12\x04\x0a\x02id"))
	f.Fuzz(func(t *testing.T, b []byte) {
		tokens, _ := parseTokens(b)
		for _, token := range tokens {
			if !bytes.Contains(b, token.Identifier) {
				t.Fatalf("%q came from nowhere", token.Identifier)
			}
		}
	})
}
