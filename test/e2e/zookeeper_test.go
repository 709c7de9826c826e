package e2e

import (
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/kdctest"
	"github.com/hdfslun/hdfslun/internal/testkit/zktest"
)

func TestFailoverThroughAZooKeeperThatDemandsKerberosAndTLS(t *testing.T) {
	t.Parallel()
	kdc := kdctest.Start(t, "", "SITE.TEST")
	zk, store := zktest.NewSecure(t, kdc.Config, kdc.Add(t, "zookeeper/localhost@SITE.TEST")), dirStore(t)
	member := func(hosts, principal string, args ...string) *gateway {
		g := newGateway(t, store, append(args, "--lun", "disk0:64M", earlyExpiry, "--zookeeper", hosts,
			"--zookeeper-kerberos", "--keytab", kdc.Add(t, principal+"@SITE.TEST"))...)
		g.Env = append(g.Env, "KRB5_CONFIG="+kdc.Config)
		return g
	}
	plain := strings.Replace(zk.Addr, "127.0.0.1", "localhost", 1)
	trusting := []string{"--zookeeper-ca-file", zk.Certificate}
	g := startInTurn(member(plain, "gateway/one"), member(zk.SecureAddr, "gateway/two", append(trusting, "--zookeeper-cert-file", zk.Certificate)...))
	write(t, g[0].dial("disk0"), 0, noise(1, mib))

	zk.Kill() // each new connection logs in again
	must(t, zk.Start())
	for _, g := range g {
		g.awaitLog("connected to ZooKeeper", 2)
	}
	settled("disk0", g[0], g[1])
	g[0].stop()
	settled("disk0", g[1])
	holds(t, g[1].dial("disk0"), 0, noise(1, mib))

	mistakes := map[string]*gateway{
		"belongs to other credentials": member(plain, "stranger").launch(),
		"unknown authority":            member(zk.SecureAddr, "gateway/three", "--zookeeper-tls").launch(),
		"wants TLS or a certificate":   member(zk.SecureAddr, "gateway/four").launch(),
		"secureClientPort":             member(plain, "gateway/five", trusting...).launch(),
	}
	for words, g := range mistakes {
		g.awaitLog(words, 1)
	}
}
