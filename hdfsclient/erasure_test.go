package hdfsclient

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/store/storetest"
)

func TestErasureCoding(t *testing.T) {
	cluster := hdfstest.Start(t, hdfstest.Options{DataNodes: 5, Settings: []string{
		"dfs.namenode.redundancy.considerLoad=false", "dfs.namenode.ec.system.default.policy=RS-3-2-1024k", "dfs.block.access.token.enable=true",
	}})
	c, d := dial(t, cluster, Options{}), cluster.TempDir(t)
	ctx, data := t.Context(), pattern(1, 10*mib+12345) // two groups; the last stripe is short
	must(t, errors.Join(c.Mkdir(ctx, d+"/rs", 0o755), c.Mkdir(ctx, d+"/xor", 0o755)))
	cluster.Run(t, "ec", "-enablePolicy", "-policy", "XOR-2-1-1024k")
	for dir, policy := range map[string]string{"/rs": "RS-3-2-1024k", "/xor": "XOR-2-1-1024k"} {
		cluster.Run(t, "ec", "-setPolicy", "-path", d+dir, "-policy", policy)
		cluster.Run(t, "userdfs", "-Ddfs.blocksize=2m", "-put", localFile(t, data), d+dir+"/f")
		info, err := c.Stat(ctx, d+dir+"/f")
		must(t, err)
		wantEqual(t, "ErasureCoded", info.ErasureCoded, true)
		wantContent(t, c, d+dir+"/f", data)
	}

	put(t, c, d+"/rs/ours", data[:mib+1])
	must(t, putFile(ctx, c.treeAt(d), "rs/chunk", data))
	info, err := c.Stat(ctx, d+"/rs/ours")
	if err != nil || info.ErasureCoded || info.Replication != 3 {
		t.Fatalf("a new file is %+v, %v", info, err)
	}
	if _, err = c.Append(ctx, d+"/rs/f"); !errors.Is(err, syscall.EOPNOTSUPP) || !strings.Contains(err.Error(), "erasure coding") {
		t.Fatalf("append: %v", err)
	}

	// Each death takes a data unit.
	cluster.Kill(t, nameOf(t, cluster, firstExtent(t, c, d+"/xor/f").units[1].Nodes[0]))
	wantContent(t, c, d+"/xor/f", data)
	wantRandomRanges(t, c, d+"/xor/f", data)
	var living []string
	for _, unit := range firstExtent(t, c, d+"/rs/f").units {
		if unit.Nodes[0].Probe(ctx, time.Minute) == nil {
			living = append(living, nameOf(t, cluster, unit.Nodes[0]))
		}
	}
	wantEqual(t, "the count of living nodes", len(living), 4)
	cluster.Kill(t, living[0])
	wantContent(t, c, d+"/rs/f", data)
	wantRandomRanges(t, c, d+"/rs/f", data)
	storetest.WantFile(t, c.treeAt(d), "rs/chunk", data)

	cluster.Kill(t, living[1])
	if _, err = get(ctx, dial(t, cluster, Options{Timeout: 3 * time.Second}), d+"/rs/f"); err == nil || !strings.Contains(err.Error(), "erasure coding") {
		t.Fatalf("with three of five units lost: %v", err)
	}
}
