package conf

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/colinmarc/hdfs/v2/hadoopconf"
)

// Find loads the configuration in dir or, if that is empty, from where Hadoop would look. It returns the directory
// that it used. A directory that was named must exist; finding none by default is no error.
func Find(dir string) (hadoopconf.HadoopConf, string, error) {
	if dir == "" {
		dir = os.Getenv("HADOOP_CONF_DIR")
	}
	if dir != "" {
		if _, err := os.ReadDir(dir); err != nil {
			return nil, "", fmt.Errorf("read Hadoop's configuration: %s; point HADOOP_CONF_DIR at the directory of core-site.xml", err.Error())
		}
		values, err := Load(dir)
		return values, dir, err
	}
	candidates := []string{"/etc/hadoop/conf"}
	if home := os.Getenv("HADOOP_HOME"); home != "" {
		candidates = []string{filepath.Join(home, "etc/hadoop"), filepath.Join(home, "conf"), candidates[0]}
	}
	for _, dir := range candidates {
		if values, err := Load(dir); len(values) > 0 || err != nil {
			return values, dir, err
		}
	}
	return hadoopconf.HadoopConf{}, "", nil
}

// Load reads the site files of a directory. Either may be missing.
func Load(dir string) (hadoopconf.HadoopConf, error) {
	l := newLoader(dir)
	for _, name := range []string{"core-site.xml", "hdfs-site.xml"} {
		path := filepath.Join(dir, name)
		if !exists(path) {
			continue
		}
		if err := l.file(path, 0); err != nil {
			// As text: a missing include must not pass for a missing path in HDFS.
			return nil, errors.New("read Hadoop's configuration: " + err.Error())
		}
	}
	return l.expanded(), nil
}

// Hadoop gives up on a value after 20 substitutions. The size keeps nested ones from exploding.
const (
	maxSubstitutions = 20
	maxValue         = 1 << 20
)

var variable = regexp.MustCompile(`\$\{[^}$ ]+\}`)

// expanded substitutes variables. As in Hadoop, one that is not set stays as it is.
func (l *loader) expanded() hadoopconf.HadoopConf {
	values := make(hadoopconf.HadoopConf, len(l.values))
	for key, value := range l.values {
		for range maxSubstitutions {
			at := variable.FindStringIndex(value)
			if at == nil || len(value) > maxValue {
				break
			}
			text, ok := l.lookup(value[at[0]+2 : at[1]-1])
			if !ok {
				break
			}
			if strings.Contains(text, value[at[0]:at[1]]) { // it refers to itself
				value = l.values[key]
				break
			}
			value = value[:at[0]] + text + value[at[1]:]
		}
		values[key] = strings.TrimSpace(value)
	}
	return values
}

func (l *loader) lookup(name string) (string, bool) {
	if expr, ok := strings.CutPrefix(name, "env."); ok {
		if value, ok := lookupEnv(expr); ok {
			return value, true
		}
	}
	if name == "user.name" || name == "user.home" { // Java's system properties
		if me, err := user.Current(); err == nil {
			return map[string]string{"user.name": me.Username, "user.home": me.HomeDir}[name], true
		}
	}
	value, ok := l.values[keyOf(name)]
	return value, ok
}

// lookupEnv resolves NAME, NAME-default and NAME:-default, as a shell does.
func lookupEnv(expr string) (string, bool) {
	name, fallback, hasFallback := strings.Cut(expr, "-")
	name, evenIfEmpty := strings.CutSuffix(name, ":")
	value, ok := os.LookupEnv(name)
	if hasFallback && (!ok || evenIfEmpty && value == "") {
		return fallback, true
	}
	return value, ok
}
