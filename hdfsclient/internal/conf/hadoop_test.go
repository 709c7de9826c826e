package conf

import (
	"maps"
	"net/url"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/traditionalchinese"
	"golang.org/x/text/encoding/unicode"
)

const withEntities = `<?xml version="1.0"?>
<!DOCTYPE configuration [
  <!-- <!ENTITY host "it's a remark"> -->
  <!ENTITY host "nn&#46;example.org">
  <!ENTITY host "the second, which does not count">
  <!ENTITY url 'hdfs://&host;:8020'>
  <!ENTITY said '"a" &amp; b'>
  <!ENTITY whole "<property><name>whole</name><value>&url;</value></property>">
  <!ENTITY unused SYSTEM "nowhere.xml">
]>
<configuration>
  <property><name>url</name><value>&url;/&lt;</value></property>
  <property name="said" value="&said;"/>
  <property><name>raw</name><value><![CDATA[&host;]]></value></property> <!-- &unused; -->
  &whole;
</configuration>`

func saved(label string, charset encoding.Encoding, value string) map[string]string {
	text, _ := charset.NewEncoder().String(`<?xml version="1.0" encoding="` + label + `"?><configuration><property name="k" value="` + value + `"/></configuration>`)
	return map[string]string{"core-site.xml": text}
}

func TestHadoopsOwnClassReadsTheSame(t *testing.T) {
	if testing.Short() {
		t.Skip("needs Hadoop")
	}
	t.Setenv("CONF_TEST_PORT", "9000")
	t.Setenv("CONF_TEST_EMPTY", "")
	cases := map[string]string{}
	for name, files := range map[string]map[string]string{
		"includes and variables": {"core-site.xml": core, "hdfs-site.xml": `<configuration><property name="fixed" value="second"/></configuration>`,
			"more.xml": `<configuration><property name="host" value="nn"/><property name="suffix" value=""/></configuration>`},
		"entities": {"core-site.xml": withEntities},
		"old names": {"core-site.xml": `<configuration><property name="dfs.blocksize" value="1"/><property name="fs.default.name" value="hdfs://a" final="true"/>
			<property name="both" value="${fs.default.name} ${fs.defaultFS}"/></configuration>`,
			"hdfs-site.xml": `<configuration><property name="dfs.block.size" value="2"/><property name="fs.defaultFS" value="hdfs://b"/>
			<property name="dfs.socket.timeout" value="3"/><property name="dfs.encryption.key.provider.uri" value="kms://x"/></configuration>`},
		"odd shapes": {"core-site.xml": `<?xml version="1.1" standalone="yes"?><settings><group><property><name>deep</name><value>1</value></property></group>
			<property><name>blank</name><value>old</value></property><property><name>blank</name><value> </value></property>
			<property><name>kept</name><value>old</value><value/></property><property><name>kept</name></property>
			<property><name>loose</name><value>old</value><final> true </final></property><property><name>loose</name><value>new</value></property>
			<property><value>a<!-- remark -->b&#x41;<![CDATA[<c>]]></value><description>d</description><name>mixed</name></property>
			<property><name>padded</name><value> p </value></property><property><name>uses</name><value>(${padded})</value></property>
			<property><name>self</name><value>${deep}${self}</value></property><property name="env.NO_SUCH" value="e"/><property name="env" value="${env.NO_SUCH}"/>
			<property><name>outer</name><value>1</value><property name="inner" value="2"/></property><include/></settings>`},
		"GB2312":      saved("GB2312", simplifiedchinese.GBK, "集群"),
		"GBK":         saved("gbk", simplifiedchinese.GBK, "集群"),
		"Big5":        saved("Big5", traditionalchinese.Big5, "叢集"),
		"Shift_JIS":   saved("SJIS", japanese.ShiftJIS, "クラスタ"),
		"Cp1252":      saved("Cp1252", charmap.Windows1252, "€é"),
		"ISO8859_1":   saved("ISO8859_1", charmap.ISO8859_1, "é"),
		"UTF8":        saved("UTF8", unicode.UTF8, "é"),
		"bare UTF-16": saved("UTF-16", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), "é"),
	} {
		cases[dirWith(t, files)] = name
	}
	var complaints strings.Builder
	dump := exec.Command("../../../scripts/hadoop-cluster", append([]string{t.TempDir(), "java", "testdata/Dump.java"}, slices.Collect(maps.Keys(cases))...)...)
	dump.Stderr = &complaints
	out, err := dump.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, &complaints)
	}
	for dir, name := range cases {
		theirs := map[string]string{}
		for line := range strings.Lines(string(out)) {
			if rest, ok := strings.CutPrefix(line, dir+" "); ok {
				key, value, _ := strings.Cut(strings.TrimSuffix(rest, "\n"), " ")
				theirs[key], _ = url.QueryUnescape(value)
			}
		}
		if ours, err := Load(dir); err != nil || len(theirs) == 0 || !maps.Equal(ours, theirs) {
			t.Errorf("%s: %v\n  ours: %q\ntheirs: %q", name, err, ours, theirs)
		}
	}
}
