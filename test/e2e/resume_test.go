package e2e

import (
	"fmt"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
)

func TestAResumedSessionCannotWriteToADiskThatChangedBehindItsBack(t *testing.T) {
	t.Parallel()
	const mediumError = 0x03
	image := writeFile(t, "image", string(noise(3, mib)))
	for name, commands := range map[string][][]string{
		"rollback": {{"snapshot", "rollback", "vm@old", "--yes"}},
		"shrink":   {{"lun", "resize", "vm", "32M", "--shrink", "--yes"}},
		"restore":  {{"lun", "delete", "vm", "--yes"}, {"lun", "import", "vm", image}},
		"clone":    {{"lun", "rename", "vm", "old"}, {"lun", "clone", "old@old", "vm"}},
	} {
		for _, running := range []bool{true, false} {
			t.Run(fmt.Sprint(name, ", daemon running: ", running), func(t *testing.T) {
				g := newGateway(t, dirStore(t), "--lun", "vm:64M").start()
				options := iscsitest.Options{Target: targetPrefix + "vm", ISID: 7}
				session, err := g.tryDial(options)
				must(t, err)
				g.run("snapshot", "create", "vm@old").ok()
				write(t, session, 0, noise(1, 4096))
				g.run(commands[0]...).fails(4, "attached")

				session.Close() // as when its cable is pulled
				if !running {
					g.stop()
				}
				for _, command := range commands {
					g.run(command...).ok()
				}
				if !running {
					g.start()
				}
				options.Resume = true
				session, err = g.tryDial(options)
				must(t, err)
				journal := iscsitest.Command{CDB: iscsitest.CDB16(0x8a, 0, 0, 8), Out: noise(2, 4096)}
				_, err = session.Retry(bounded(t), journal)
				if key, _ := refusal(err); key != mediumError {
					t.Fatalf("the resumed session's write gives %v", err)
				}
				_, err = session.ReadCapacity(bounded(t)) // as when the disk is attached anew
				must(t, err)
				write(t, session, 0, noise(2, 4096))
			})
		}
	}
}
