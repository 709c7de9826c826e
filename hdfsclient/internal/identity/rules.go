// Package identity reads who a client is under Kerberos: the short name that Hadoop's rules give its principal, or the
// owner of the delegation token that a job was handed.
package identity

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// nextRule matches DEFAULT, or RULE:[PARTS:FORMAT](MATCH)s/FROM/TO/g/L of which all after the format may be left out.
var nextRule = regexp.MustCompile(`^\s*(?:(?P<default>DEFAULT)|RULE:\[(?P<parts>\d+):(?P<format>[^\]]*)\]` +
	`(?:\((?P<match>[^)]*)\))?(?P<edit>s/(?P<from>[^/]*)/(?P<to>[^/]*)/(?P<all>g)?)?)/?(?P<lower>L)?`)

var reference = regexp.MustCompile(`\$\d+`)

// ShortName applies hadoop.security.auth_to_local to NAME[/INSTANCE]@REALM. With an error it returns NAME, since the
// NameNode may have other rules, and has the last word.
func ShortName(rules, principal, defaultRealm string) (string, error) {
	name, realm, _ := strings.Cut(principal, "@")
	parts := append([]string{realm}, strings.Split(name, "/")...)
	for rules = strings.TrimSpace(cmp.Or(rules, "DEFAULT")); rules != ""; {
		r := rule(nextRule.FindStringSubmatch(rules))
		if r == nil {
			return parts[1], fmt.Errorf("%.60q is no rule", rules)
		}
		rules = rules[len(r[0]):]
		switch short, err := r.apply(parts, defaultRealm); {
		case err != nil:
			return parts[1], fmt.Errorf("%s: %w", strings.TrimSpace(r[0]), err)
		case short != "":
			return short, nil
		}
	}
	return parts[1], fmt.Errorf("no rule applies to %s", principal)
}

// rule is a match of nextRule.
type rule []string

func (r rule) part(name string) string { return r[nextRule.SubexpIndex(name)] }

// apply returns "" if the rule is not for that principal.
func (r rule) apply(parts []string, defaultRealm string) (name string, err error) {
	switch count, _ := strconv.Atoi(r.part("parts")); {
	case r.part("default") != "" && parts[0] == cmp.Or(defaultRealm, parts[0]):
		name = parts[1]
	case r.part("default") == "" && count == len(parts)-1:
		name, err = r.rewrite(reference.ReplaceAllStringFunc(r.part("format"), func(ref string) string {
			if i, err := strconv.Atoi(ref[1:]); err == nil && i < len(parts) {
				return parts[i]
			}
			return ""
		}))
	}
	if r.part("lower") != "" {
		name = strings.ToLower(name)
	}
	return name, err
}

// javaReplacement finds an escaped character or a group's number, which in Java a letter may follow.
var javaReplacement = regexp.MustCompile(`\\.|\$\d`)

func (r rule) rewrite(name string) (string, error) {
	if match := r.part("match"); match != "" {
		if ok, err := regexp.MatchString("^(?:"+match+")$", name); !ok {
			return "", err
		}
	}
	if r.part("edit") == "" {
		return name, nil
	}
	from, err := regexp.Compile(r.part("from"))
	if err != nil {
		return "", err
	}
	to := javaReplacement.ReplaceAllStringFunc(r.part("to"), func(s string) string {
		if s[0] == '$' {
			return "${" + s[1:] + "}"
		}
		return strings.ReplaceAll(s[1:], "$", "$$")
	})
	if r.part("all") != "" {
		return from.ReplaceAllString(name, to), nil
	}
	at := from.FindStringSubmatchIndex(name)
	if at == nil {
		return name, nil
	}
	return name[:at[0]] + string(from.ExpandString(nil, to, name, at)) + name[at[1]:], nil
}
