package scsi

// Mode pages (SPC-4, 7.5; SBC-3, 6.4).
const (
	pageErrorRecovery = 0x01
	pageCaching       = 0x08
	pageControl       = 0x0a
	pageExceptions    = 0x1c
	pageAll           = 0x3f

	controlDSense = 0x04 // in byte 2
	controlSWP    = 0x08 // in byte 4
)

// The PC field of MODE SENSE.
const (
	valuesCurrent = iota
	valuesChangeable
	valuesDefault
	valuesSaved
)

// modePage returns one page, or nil.
//
// WCE cannot be changed. The change would not outlive the server, and an
// initiator that believes the cache to be off sends no flushes.
func modePage(u *Unit, code, values byte) []byte {
	var b []byte
	switch code {
	case pageErrorRecovery:
		b = make([]byte, 12)
	case pageCaching:
		b = []byte{2: bit(u.writeCache(), 0x04), 19: 0}
	case pageControl:
		// A task set for each nexus, unrestricted reordering, TAS, and no
		// limit on how long the unit may be busy.
		b = []byte{2: 0x20, 3: 0x10, 5: 0x40, 8: 0xff, 9: 0xff, 11: 0}
	case pageExceptions:
		b = []byte{2: 0x08, 11: 0} // DEXCPT
	default:
		return nil
	}
	if values == valuesChangeable {
		clear(b)
	}
	if code == pageControl && values != valuesDefault {
		b[2] |= bit(values == valuesChangeable || u.Medium.descriptorSense.Load(), controlDSense)
		b[4] |= bit(values == valuesChangeable || u.Medium.writeProtect.Load(), controlSWP)
	}
	b[0], b[1] = code, byte(len(b)-2)
	return b
}

// modeSense is MODE SENSE(6) and (10) (SPC-4, 6.13 and 6.14).
func modeSense(t *Task) error {
	values, wanted := t.CDB[2]>>6, t.CDB[2]&0x3f
	if values == valuesSaved {
		return errSavingNotSupported
	}
	if subpage := t.CDB[3]; subpage != 0 && subpage != 0xff {
		return badCDB(3)
	}
	var pages []byte
	for code := range byte(pageAll) {
		if wanted == code || wanted == pageAll {
			pages = append(pages, modePage(t.unit, code, values)...)
		}
	}
	if pages == nil {
		return badCDB(2)
	}
	short := len(t.command.usage) == 6
	long := !short && t.CDB[1]&0x10 != 0
	var blocks []byte
	if t.CDB[1]&0x08 == 0 {
		blocks = blockDescriptor(t.unit, long)
	}
	body := append(blocks, pages...)
	device := bit(t.unit.protected(), 0x80) | 0x10 // WP, DPOFUA
	if short {
		return t.reply(append([]byte{byte(len(body) + 3), 0, device, byte(len(blocks))}, body...), uint32(t.CDB[4]))
	}
	header := []byte{0, byte(len(body) + 6), 0, device, bit(len(blocks) == 16, 1), 0, 0, byte(len(blocks))}
	return t.reply(append(header, body...), t.u16(7))
}

func blockDescriptor(u *Unit, long bool) []byte {
	if long {
		return be.AppendUint64(be.AppendUint64(nil, u.sectors()), uint64(u.SectorSize))
	}
	return be.AppendUint32(be.AppendUint32(nil, uint32(min(u.sectors(), 1<<32-1))), uint32(u.SectorSize))
}

func decodeModeSelect(t *Task) error {
	const pageFormat, savePages = 0x10, 0x01
	length := int(t.u16(7))
	if len(t.command.usage) == 6 {
		length = int(t.CDB[4])
	}
	if t.CDB[1]&savePages != 0 || length > 0 && t.CDB[1]&pageFormat == 0 {
		return badCDB(1)
	}
	return t.expect(length)
}

// modeSelect is MODE SELECT(6) and (10) (SPC-4, 6.11 and 6.12). It changes
// nothing unless the whole list is good.
func modeSelect(t *Task) error {
	list := t.data()
	if len(list) == 0 {
		return nil
	}
	at, err := skipModeHeader(t.unit, list, len(t.command.usage) == 6)
	if err != nil {
		return err
	}
	var control []byte
	for at < len(list) {
		page, err := checkModePage(t.unit, list, at)
		if err != nil {
			return err
		}
		if page[0]&0x3f == pageControl {
			control = page
		}
		at += len(page)
	}
	if control != nil {
		m, descriptors, protect := t.unit.Medium, control[2]&controlDSense != 0, control[4]&controlSWP != 0
		hadDescriptors, hadProtect := m.descriptorSense.Swap(descriptors), m.writeProtect.Swap(protect)
		if hadDescriptors != descriptors || hadProtect != protect {
			m.raise(modeChanged, func(n *Nexus) bool { return n != t.nexus })
		}
	}
	return nil
}

// skipModeHeader checks the header and the block descriptor, and returns where
// the pages start.
func skipModeHeader(u *Unit, list []byte, short bool) (int, error) {
	var header, blocks int
	switch {
	case short && len(list) >= 4:
		header, blocks = 4, int(list[3])
	case !short && len(list) >= 8:
		header, blocks = 8, int(be.Uint16(list[6:]))
	default:
		return 0, errParameterListLength
	}
	end := header + blocks
	switch {
	case end > len(list):
		return 0, errParameterListLength
	case blocks != 0 && blocks != 8 && blocks != 16:
		return 0, badParameter(header - 1)
	case blocks != 0 && int64(be.Uint32(list[end-4:])) != u.SectorSize:
		return 0, badParameter(end - 4)
	}
	return end, nil
}

// checkModePage returns the page at list[at:] if it changes only what may change.
func checkModePage(u *Unit, list []byte, at int) ([]byte, error) {
	if at+2 > len(list) || at+2+int(list[at+1]) > len(list) {
		return nil, errParameterListLength
	}
	page := list[at : at+2+int(list[at+1])]
	current, changeable := modePage(u, page[0]&0x7f, valuesCurrent), modePage(u, page[0]&0x7f, valuesChangeable)
	if len(current) != len(page) {
		return nil, badParameter(at)
	}
	for i := 2; i < len(page); i++ {
		if (page[i]^current[i])&^changeable[i] != 0 {
			return nil, badParameter(at + i)
		}
	}
	return page, nil
}
