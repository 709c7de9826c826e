package scsi

import (
	"fmt"
	"math"
)

const (
	vendorID  = "HDFSLUN "
	productID = "DISK            "
	revision  = "1   "

	protocolISCSI = 0x5
	// relativePort is the only target port. It is the same on every server, as
	// is the portal group, so that reservations hold wherever the disk is served.
	relativePort = 1
)

// PortalGroup is the tag of the one target portal group.
const PortalGroup = 1

// inquiry is INQUIRY (SPC-4, 6.6).
func inquiry(t *Task) error {
	vital, code := t.CDB[1]&1 != 0, t.CDB[2]
	switch {
	case t.CDB[1]&2 != 0:
		return badCDB(1)
	case !vital && code != 0:
		return badCDB(2)
	case !vital:
		return t.reply(standardInquiry(t.unit), t.u16(3))
	case t.unit == nil:
		return errUnitNotSupported
	}
	body := vitalPage(t, code)
	if body == nil {
		return badCDB(2)
	}
	return t.reply(append(be.AppendUint16([]byte{0, code}, uint16(len(body))), body...), t.u16(3))
}

func standardInquiry(u *Unit) []byte {
	b := make([]byte, 96)
	b[0] = bit(u == nil, 0x7f) // no device here, or a block device
	b[2] = 0x06                // SPC-4
	b[3] = 0x12                // HISUP, response data format 2
	b[4] = byte(len(b) - 5)
	b[5] = 0x08 // 3PC
	b[7] = 0x02 // CMDQUE
	copy(b[8:], vendorID+productID+revision)
	for i, version := range []uint16{0x00a0, 0x0960, 0x0460, 0x04c0} { // SAM-5, iSCSI, SPC-4, SBC-3
		be.PutUint16(b[58+2*i:], version)
	}
	return b
}

// vitalPage returns a page without its header, or nil.
func vitalPage(t *Task, code byte) []byte {
	switch code {
	case 0x00: // Supported VPD Pages
		return []byte{0x00, 0x80, 0x83, 0x86, 0x8f, 0xb0, 0xb1, 0xb2}
	case 0x80: // Unit Serial Number
		return []byte(t.unit.Identity.serial)
	case 0x83:
		return deviceIdentification(t.unit, t.nexus.port.name)
	case 0x86: // Extended INQUIRY Data: HEADSUP, ORDSUP, SIMPSUP; V_SUP; LUICLR
		return []byte{1: 0x07, 2: bit(t.unit.writeCache(), 0x01), 3: 0x01, 59: 0}
	case 0x8f:
		return thirdPartyCopy()
	case 0xb0:
		return blockLimits(t.unit)
	case 0xb1: // Block Device Characteristics: a medium that does not rotate
		return []byte{1: 1, 59: 0}
	case 0xb2: // Logical Block Provisioning: LBPU, LBPWS, LBPWS10, LBPRZ; thin
		return []byte{0, bit(t.unit.thin(), 0xe4), bit(t.unit.thin(), 0x02), 0}
	}
	return nil
}

// Parts of a designation descriptor (SPC-4, 7.8.6.1).
const (
	codeSetBinary = 1
	codeSetASCII  = 2
	codeSetUTF8   = 3

	ofPort   = 0x90 // with PIV
	ofDevice = 0xa0 // likewise

	designatorT10          = 1
	designatorNAA          = 3
	designatorRelativePort = 4
	designatorName         = 8
)

func deviceIdentification(u *Unit, target string) (b []byte) {
	add := func(codeSet, kind byte, value []byte) {
		b = append(append(b, codeSet, kind, 0, byte(len(value))), value...)
	}
	add(codeSetBinary, designatorNAA, u.Identity.naa[:])
	add(codeSetASCII, designatorT10, []byte(vendorID+u.Identity.vendor))
	add(protocolISCSI<<4|codeSetBinary, ofPort|designatorRelativePort, []byte{3: relativePort})
	add(protocolISCSI<<4|codeSetUTF8, ofPort|designatorName, padded(fmt.Sprintf("%s,t,0x%04x", target, PortalGroup)))
	add(protocolISCSI<<4|codeSetUTF8, ofDevice|designatorName, padded(target))
	return b
}

// padded ends name with a zero byte, and more up to a multiple of four.
func padded(name string) []byte { return append([]byte(name), make([]byte, 4-len(name)%4)...) }

// blockLimits is the Block Limits page (SBC-3, 6.5.3; the atomic fields are from SBC-4).
func blockLimits(u *Unit) []byte {
	b := make([]byte, 64)
	b[4] = 0x01 // WSNZ
	b[5] = byte(u.inSectors(maxCompare))
	be.PutUint16(b[6:], uint16(u.inSectors(physicalBlock)))
	be.PutUint32(b[8:], u.inSectors(MaxTransfer))
	be.PutUint32(b[12:], u.inSectors(optimalTransfer))
	if u.thin() {
		be.PutUint32(b[20:], math.MaxUint32) // any number of sectors
		be.PutUint32(b[24:], maxUnmapDescriptors)
		be.PutUint32(b[28:], u.inSectors(physicalBlock))
		b[32] = 0x80 // UGAVALID, with an alignment of 0
	}
	be.PutUint64(b[36:], uint64(u.inSectors(maxWriteSame)))
	if u.atomic() {
		be.PutUint32(b[44:], u.inSectors(maxAtomic))
	}
	return b[4:]
}

// readCapacity10 is READ CAPACITY(10) (SBC-3, 5.15).
func readCapacity10(t *Task) error {
	b := be.AppendUint32(nil, uint32(min(lastSector(t), math.MaxUint32)))
	return t.reply(be.AppendUint32(b, uint32(t.unit.SectorSize)), 8)
}

// readCapacity16 is READ CAPACITY(16) (SBC-3, 5.16).
func readCapacity16(t *Task) error {
	b := make([]byte, 32)
	be.PutUint64(b, lastSector(t))
	be.PutUint32(b[8:], uint32(t.unit.SectorSize))
	b[13] = t.unit.physicalExponent()
	b[14] = bit(t.unit.thin(), 0xc0) // LBPME, LBPRZ
	return t.reply(b, t.u32(10))
}

// lastSector also notes that the initiator has asked.
func lastSector(t *Task) uint64 {
	t.link.informed.Store(true)
	t.unit.Medium.inform(t.nexus)
	return max(t.unit.sectors(), 1) - 1
}
