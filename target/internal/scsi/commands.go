package scsi

import (
	"context"
	"encoding/hex"
	"strings"
)

// access says how a command stands to reservations (SPC-4, table 66; SBC-3,
// table 13) and to write protection.
type access uint8

const (
	accessAlways  access = iota // even with no unit, and past a unit attention
	accessAny                   // under any reservation
	accessStatus                // under any persistent reservation
	accessRead                  // under a Write Exclusive one
	accessControl               // only for those whom a reservation admits
	accessFlush                 // likewise, and not for a resumed session
	accessWrite                 // likewise, and not on a protected unit
)

// command is one row of the table.
type command struct {
	// usage is the CDB usage data (SPC-4, 6.35.3): the operation code, then the
	// bits that are looked at, with the service action in its place.
	usage     []byte
	hasAction bool
	access    access
	needs     func(*Unit) bool // nil if every unit supports it
	streams   bool             // a plain WRITE

	decode func(*Task) error                  // checks the CDB and sizes the buffer; optional
	answer func(*Task) error                  // the whole of a command that never waits
	try    func(*Task) bool                   // an attempt without waiting; optional
	run    func(context.Context, *Task) error // the whole of any other
}

var (
	commands []*command
	byOpcode [256][]*command
)

// add enters c under each usage, written in hexadecimal.
func add(c command, usages ...string) {
	for _, text := range usages {
		usage, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
		if err != nil {
			panic(err)
		}
		row := c
		row.usage = usage
		commands = append(commands, &row)
		byOpcode[usage[0]] = append(byOpcode[usage[0]], &row)
	}
}

// The table is filled here because REPORT SUPPORTED OPERATION CODES refers to it.
func init() {
	addPrimaryCommands()
	addReservationCommands()
	addBlockCommands()
}

func addPrimaryCommands() {
	add(command{access: accessStatus, answer: succeed}, "00 00 0000 00 05") // TEST UNIT READY
	add(command{access: accessAlways, answer: requestSense}, "03 01 0000 ff 05")
	add(command{access: accessAlways, answer: inquiry}, "12 01 ff ffff 05")
	add(command{access: accessAlways, answer: reportLUNs}, "a0 00 ff 000000 ffffffff 00 05")
	add(command{access: accessRead, answer: modeSense}, "1a 08 ff ff ff 05", "5a 18 ff ff 000000 ffff 05")
	add(command{access: accessControl, decode: decodeModeSelect, answer: modeSelect},
		"15 11 0000 ff 05", "55 11 0000000000 ffff 05")
	add(command{access: accessControl, run: sendDiagnostic}, "1d e4 00 ffff 05")
	add(command{access: accessRead, hasAction: true, answer: reportOpcodes}, "a3 0c 87 ff ffff ffffffff 00 05")
	add(command{access: accessRead, hasAction: true, answer: reportTaskManagement}, "a3 0d 80 000000 ffffffff 00 05")
	add(command{access: accessControl, hasAction: true, decode: decodeExtendedCopy, run: extendedCopy},
		"83 00 0000000000000000 ffffffff 00 05")
	add(command{access: accessControl, hasAction: true, answer: copyStatus}, "84 00 ff 00000000000000 ffffffff 00 05")
	add(command{access: accessRead, hasAction: true, answer: copyParameters}, "84 03 00 00000000000000 ffffffff 00 05")
}

func addReservationCommands() {
	add(command{access: accessAny, run: reserve}, "16 00 00 0000 05", "56 00 00 00 000000 0000 05")
	add(command{access: accessAny, run: release}, "17 00 00 0000 05", "57 00 00 00 000000 0000 05")
	add(command{access: accessAny, hasAction: true, run: persistentReserveIn},
		"5e 00 0000000000 ffff 05", "5e 01 0000000000 ffff 05", "5e 02 0000000000 ffff 05", "5e 03 0000000000 ffff 05")
	add(command{access: accessAny, hasAction: true, decode: decodeReserveOut, run: persistentReserveOut},
		"5f 00 00 0000 ffffffff 05", "5f 01 ff 0000 ffffffff 05", "5f 02 ff 0000 ffffffff 05", "5f 03 00 0000 ffffffff 05",
		"5f 04 ff 0000 ffffffff 05", "5f 05 ff 0000 ffffffff 05", "5f 06 00 0000 ffffffff 05")
}

func addBlockCommands() {
	// The LOGICAL BLOCK ADDRESS and length fields, to the end of the CDB.
	const (
		of6  = "1fffff ff 05"
		of10 = "ffffffff 00 ffff 05"
		of12 = "ffffffff ffffffff 00 05"
		of16 = "ffffffffffffffff ffffffff 00 05"
	)
	add(command{access: accessRead, decode: decodeRead, try: tryRead, run: read},
		"08"+of6, "28 f8"+of10, "a8 f8"+of12, "88 f8"+of16)
	add(command{access: accessWrite, streams: true, decode: decodeWrite, try: tryWrite, run: write},
		"0a"+of6, "2a f8"+of10, "aa f8"+of12, "8a f8"+of16)
	add(command{access: accessFlush, decode: decodeSynchronize, try: trySynchronize, run: synchronize},
		"35 02"+of10, "91 02"+of16)
	add(command{access: accessRead, decode: decodeVerify, run: verify}, "2f f6"+of10, "af f6"+of12, "8f f6"+of16)
	add(command{access: accessWrite, decode: decodeWriteAndVerify, run: writeAndVerify},
		"2e f2"+of10, "ae f2"+of12, "8e f2"+of16)
	add(command{access: accessWrite, decode: decodeWriteSame, run: writeSame}, "41 e8"+of10, "93 e9"+of16)
	add(command{access: accessWrite, decode: decodeOrWrite, run: orWrite}, "8b f8"+of16)
	add(command{access: accessRead, decode: decodePrefetch, run: prefetch}, "34 02"+of10, "90 02"+of16)
	add(command{access: accessWrite, decode: decodeCompareAndWrite, run: compareAndWrite},
		"89 f8 ffffffffffffffff 000000 ff 00 05")
	add(command{access: accessWrite, needs: (*Unit).atomic, decode: decodeWriteAtomic, run: writeAtomic},
		"9c f8 ffffffffffffffff 0000 ffff 00 05")
	add(command{access: accessWrite, needs: (*Unit).thin, decode: decodeUnmap, run: unmap}, "42 00 00000000 00 ffff 05")
	add(command{access: accessAny, answer: readCapacity10}, "25 00 00000000 0000 00 05")
	add(command{access: accessAny, hasAction: true, answer: readCapacity16}, "9e 10 0000000000000000 ffffffff 00 05")
	add(command{access: accessRead, hasAction: true, needs: (*Unit).thin, run: getLBAStatus}, "9e 12"+of16)
	add(command{access: accessRead, answer: readDefectData}, "37 00 1f 00000000 ffff 05", "b7 1f 00000000 ffffffff 00 05")
	add(command{access: accessStatus, run: startStopUnit}, "1b 01 00 0f f7 05")
	add(command{access: accessStatus, answer: preventAllowRemoval}, "1e 00 0000 03 05")
}

func (c *command) action() byte { return c.usage[1] & 0x1f }

func (c *command) supportedBy(u *Unit) bool { return c.needs == nil || u != nil && c.needs(u) }

// lookup finds a command. action counts only if the operation code has any.
func lookup(u *Unit, opcode, action byte) (*command, error) {
	for _, c := range byOpcode[opcode] {
		if (!c.hasAction || c.action() == action) && c.supportedBy(u) {
			return c, nil
		}
	}
	if hasActions(opcode) {
		return nil, badCDB(1)
	}
	return nil, errInvalidOpcode
}

func hasActions(opcode byte) bool { return len(byOpcode[opcode]) > 0 && byOpcode[opcode][0].hasAction }

// noTimeouts is a command timeouts descriptor that promises nothing.
var noTimeouts = []byte{1: 10, 11: 0}

// reportOpcodes is REPORT SUPPORTED OPERATION CODES (SPC-4, 6.35).
func reportOpcodes(t *Task) error {
	const (
		all = iota
		byCode
		byCodeAndAction
		byEither
	)
	timeouts, option := t.CDB[2]&0x80 != 0, t.CDB[2]&7
	opcode, action := t.CDB[3], t.u16(4)
	known := len(byOpcode[opcode]) > 0
	switch {
	case option == all:
		return t.reply(allCommands(t.unit, timeouts), t.u32(6))
	case option > byEither, option == byCode && hasActions(opcode), option == byCodeAndAction && known && !hasActions(opcode):
		return badCDB(2)
	}
	c, err := lookup(t.unit, opcode, byte(action))
	if err != nil || option != byCode && action > uint32(bit(c.hasAction, 0x1f)) {
		return t.reply([]byte{0, 0x01, 0, 0}, t.u32(6)) // not supported
	}
	b := append([]byte{0, bit(timeouts, 0x80) | 0x03, 0, byte(len(c.usage))}, c.usage...)
	if timeouts {
		b = append(b, noTimeouts...)
	}
	return t.reply(b, t.u32(6))
}

func allCommands(u *Unit, timeouts bool) []byte {
	b := make([]byte, 4)
	for _, c := range commands {
		if !c.supportedBy(u) {
			continue
		}
		flags := bit(timeouts, 0x02) | bit(c.hasAction, 0x01)
		b = append(b, c.usage[0], 0, 0, bit(c.hasAction, c.action()), 0, flags, 0, byte(len(c.usage)))
		if timeouts {
			b = append(b, noTimeouts...)
		}
	}
	be.PutUint32(b, uint32(len(b)-4))
	return b
}
