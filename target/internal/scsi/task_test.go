package scsi

import "testing"

// The transport cannot cancel the context of a task that its reader tries, nor
// of one that has just got its claim.
func TestAnAbortedTaskStartsNoWriteEvenWithALiveContext(t *testing.T) {
	writes := 0
	disk := strictBackend(t, func([]byte) { writes++ })
	disk.TryWrite = func([]byte, int64) bool {
		writes++
		return true
	}
	port := NewPort("iqn.test")
	port.SetUnits([]Unit{{Medium: NewMedium(disk), SectorSize: 512}})
	n := port.Attach("iqn.peer,i,0x000000000001", lonelySession{})
	execute(t.Context(), n, new(Task), nil) // takes the unit attention
	for _, aborted := range []bool{false, true} {
		task := &Task{CDB: [16]byte{0x2a, 8: 1}, Offered: 512}
		if aborted {
			task.Abort()
		}
		if execute(t.Context(), n, task, make([]byte, 512)); writes != 1 {
			t.Fatalf("%d writes after a task with aborted=%v", writes, aborted)
		}
	}
}
