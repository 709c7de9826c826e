package scsi

import (
	"context"
	"errors"
)

func succeed(*Task) error { return nil }

// requestSense is REQUEST SENSE (SPC-4, 6.39). Sense data travels with each
// status, so only a unit attention can be waiting.
func requestSense(t *Task) error {
	var s sense
	if t.unit == nil {
		s, _ = errors.AsType[sense](errUnitNotSupported)
	} else {
		s, _ = t.link.takeAttention()
	}
	return t.reply(s.encode(t.CDB[1]&1 != 0), uint32(t.CDB[4]))
}

// reportLUNs is REPORT LUNS (SPC-4, 6.33).
func reportLUNs(t *Task) error {
	const wellKnownOnly, everything = 1, 2
	if t.CDB[2] > everything {
		return badCDB(2)
	}
	for _, b := range *t.nexus.view.Load() {
		b.link.clear(lunsChanged)
	}
	b := make([]byte, 8)
	if t.CDB[2] != wellKnownOnly {
		for _, number := range t.nexus.unitNumbers() {
			b = be.AppendUint64(b, lunField(number))
		}
	}
	be.PutUint32(b, uint32(len(b)-8))
	return t.reply(b, t.u32(6))
}

// reportTaskManagement is REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS (SPC-4, 6.36).
func reportTaskManagement(t *Task) error {
	const abortTask, abortTaskSet, clearTaskSet, unitReset, targetReset = 0x80, 0x40, 0x10, 0x08, 0x02
	b := []byte{abortTask | abortTaskSet | clearTaskSet | unitReset | targetReset, 0, 0, 0}
	if extended := t.CDB[2]&0x80 != 0; extended {
		b[3] = 12
		b = append(b, make([]byte, 12)...)
	}
	return t.reply(b, t.u32(6))
}

// sendDiagnostic is SEND DIAGNOSTIC (SPC-4, 6.42), with only the default
// self-test: reading the first sector.
func sendDiagnostic(ctx context.Context, t *Task) error {
	switch {
	case t.CDB[1]&0xe0 != 0:
		return badCDB(1)
	case t.u16(3) != 0:
		return badCDB(3)
	case t.CDB[1]&0x04 == 0 || t.unit.sectors() == 0:
		return nil
	}
	return t.unit.Medium.disk.Read(ctx, make([]byte, t.unit.SectorSize), 0)
}

// startStopUnit is START STOP UNIT (SBC-3, 5.25). There is no motor and nothing
// to eject: what remains of stopping is the flush.
func startStopUnit(_ context.Context, t *Task) error {
	const start, loadOrEject, noFlush = 0x01, 0x02, 0x04
	flags, powerCondition := t.CDB[4], t.CDB[4]>>4
	switch {
	case powerCondition == 0 && flags&loadOrEject != 0:
		return badCDB(4)
	case powerCondition == 0 && flags&start != 0:
		return nil
	}
	t.flush = flags&noFlush == 0 && !t.unit.Medium.disk.ReadOnly
	return t.unit.permits(t.nexus, accessControl)
}

// preventAllowRemoval is PREVENT ALLOW MEDIUM REMOVAL (SBC-3, 5.10), on a
// medium that can never be removed.
func preventAllowRemoval(t *Task) error {
	switch t.CDB[4] & 3 {
	case 0:
		return nil
	case 1:
		return t.unit.permits(t.nexus, accessControl)
	}
	return badCDB(4)
}

// readDefectData is READ DEFECT DATA (SBC-3, 5.18 and 5.19). Both lists are empty.
func readDefectData(t *Task) error {
	const reservedFormat = 7
	at, size, allocation := 2, 4, t.u16(7)
	if len(t.command.usage) == 12 {
		at, size, allocation = 1, 8, t.u32(6)
	}
	if t.CDB[at]&7 == reservedFormat {
		return badCDB(at)
	}
	b := make([]byte, size)
	b[1] = t.CDB[at] & 0x1f
	return t.reply(b, allocation)
}
