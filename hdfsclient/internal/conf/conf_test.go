package conf

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

func dirWith(t testing.TB, files map[string]string) string {
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

const core = `<?xml version="1.0"?>
<?xml-stylesheet type="text/xsl" href="configuration.xsl"?>
<configuration xmlns:xi="http://www.w3.org/2001/XInclude">
  <property><name>early</name><value>lost</value></property>
  <xi:include href="more.xml"/>
  <xi:include href="absent.xml"><xi:fallback><property name="fallen" value="back"/></xi:fallback></xi:include>
  <property>
    <name> url </name>
    <value>
      hdfs://${host}:${env.CONF_TEST_PORT}
    </value>
  </property>
  <property><name>fixed</name><value>first</value><final>true</final></property>
  <property><name>defaults</name><value>${env.CONF_TEST_EMPTY:-a}${env.CONF_TEST_EMPTY-b}${env.CONF_TEST_UNSET-c}</value></property>
  <property><name>nested</name><value>${host${suffix}}</value></property>
  <property><name>unbound</name><value>${nothing}</value></property>
  <property><name>circle</name><value>${circle}</value></property>
  <property><name>twice</name><value>old</value><value>new</value></property>
  <!-- <property><name>fallen</name><value>commented out</value></property> -->
</configuration>
<!-- the end -->
`

func TestFilesAreReadAsHadoopReadsThem(t *testing.T) {
	t.Setenv("CONF_TEST_PORT", "9000")
	t.Setenv("CONF_TEST_EMPTY", "")
	t.Setenv("HADOOP_CONF_DIR", dirWith(t, map[string]string{
		"core-site.xml": core,
		"more.xml":      `<configuration><property name="early" value="included"/><property name="host" value="old"/></configuration>`,
		"hdfs-site.xml": `<configuration><property name="host" value="nn"/><property name="fixed" value="second"/>
			<property name="suffix" value="2"/><property name="host2" value="other"/><property name="early"><value/></property></configuration>`,
	}))
	values, _, err := Find("")
	if err != nil {
		t.Fatal(err)
	}
	for key, want := range map[string]string{
		"early": "included", "fallen": "back", "url": "hdfs://nn:9000", "fixed": "first", "twice": "new",
		"defaults": "ac", "nested": "other", "unbound": "${nothing}", "circle": "${circle}",
	} {
		if values[key] != want {
			t.Errorf("%s is %q, want %q", key, values[key], want)
		}
	}
}

func TestEncodings(t *testing.T) {
	const body = `<configuration><property name="k" value="Zürich"/></configuration>`
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(`<?xml version="1.0" encoding="UTF-16"?>` + body)
	latin, _ := charmap.ISO8859_1.NewEncoder().String(`<?xml version="1.0" encoding="ISO-8859-1"?>` + body)
	for _, text := range []string{body, "\ufeff" + body, utf16, latin} {
		if values, err := Load(dirWith(t, map[string]string{"hdfs-site.xml": text})); err != nil || values["k"] != "Zürich" {
			t.Errorf("%.60q gives %v, %v", text, values, err)
		}
	}
}

// laughs has entities that would come to a gigabyte.
func laughs() string {
	text := `<!DOCTYPE c [<!ENTITY e0 "x">`
	for i := range 9 {
		text += fmt.Sprintf(`<!ENTITY e%d "%s">`, i+1, strings.Repeat(fmt.Sprintf("&e%d;", i), 10))
	}
	return text + `]><configuration>&e9;</configuration>`
}

func TestBadFilesAreNamed(t *testing.T) {
	for text, words := range map[string]string{
		``:                           "no <configuration>",
		`<html/>`:                    "<html>",
		"<configuration>\n<property": "line 2",
		"<configuration></configuration>\n<property name=\"k\" value=\"v\"/>":                 "line 2: <property> comes after </configuration>",
		`<configuration><include href="gone.xml"/></configuration>`:                           "gone.xml, which does not exist",
		`<configuration><include href="core-site.xml"/></configuration>`:                      "circle",
		`<configuration><include href="http://example.invalid/"/></configuration>`:            "only local files",
		`<?xml version="1.0" encoding="Klingon"?><configuration/>`:                            `"Klingon" is unknown`,
		`<!DOCTYPE c [<!ENTITY e SYSTEM "hdfs-site.xml">]><configuration>&e;</configuration>`: "&e; lies outside the file",
		`<!DOCTYPE c [<!ENTITY e "&e;">]><configuration>&e;</configuration>`:                  "without bound",
		laughs(): "without bound",
	} {
		_, err := Load(dirWith(t, map[string]string{"core-site.xml": text}))
		if err == nil || !strings.Contains(err.Error(), words) || !strings.Contains(err.Error(), "core-site.xml") {
			t.Errorf("%q gives %v, want %q", text, err, words)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(core))
	f.Add([]byte(withEntities))
	f.Fuzz(func(t *testing.T, text []byte) {
		root, err := parse(text)
		if err != nil {
			return
		}
		l := newLoader("")
		for _, e := range root.Children { // no includes, which would open files
			l.set(e)
		}
		for key, value := range l.expanded() {
			if len(value) > maxValue+maxFileSize+len(text)*4 {
				t.Fatalf("%s grew to %d bytes", key, len(value))
			}
		}
	})
}
