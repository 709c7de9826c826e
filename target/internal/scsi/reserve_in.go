package scsi

import "context"

// persistentReserveIn is PERSISTENT RESERVE IN (SPC-4, 6.15).
func persistentReserveIn(ctx context.Context, t *Task) error {
	const readKeys, readReservation, reportCapabilities, readFullStatus = 0, 1, 2, 3
	return withReservations(ctx, t, func(m *Medium, r *reservations) error {
		if m.reservedBy.Load() != nil {
			return StatusReservationConflict
		}
		var body []byte
		switch t.command.action() {
		case readKeys:
			for _, g := range r.Registrations {
				body = be.AppendUint64(body, g.Key)
			}
		case readReservation:
			if r.Type != unreserved {
				body = append(be.AppendUint64(nil, r.key(r.Holder)), 0, 0, 0, 0, 0, byte(r.Type), 0, 0)
			}
		case reportCapabilities:
			return t.reply(m.capabilities(r), t.u16(7))
		case readFullStatus:
			body = r.fullStatus()
		}
		header := be.AppendUint32(be.AppendUint32(nil, r.Generation), uint32(len(body)))
		return t.reply(append(header, body...), t.u16(7))
	})
}

func (m *Medium) capabilities(r *reservations) []byte {
	const (
		compatibleHandling, allTargetPorts, canPersist = 0x10, 0x04, 0x01
		typeMaskValid, allowCommands, persisting       = 0x80, 0x30, 0x01
	)
	return []byte{
		0, 8,
		compatibleHandling | allTargetPorts | bit(m.disk.SaveReservations != nil, canPersist),
		typeMaskValid | allowCommands | bit(r.APTPL, persisting),
		0xea, 0x01, // all six types
		0, 0,
	}
}

func (r *reservations) fullStatus() (b []byte) {
	for _, g := range r.Registrations {
		// The TransportID of an initiator port (SPC-4, 7.6.4.6).
		name := padded(g.Port)
		id := append(be.AppendUint16([]byte{0x40 | protocolISCSI, 0}, uint16(len(name))), name...)

		d := make([]byte, 24)
		be.PutUint64(d, g.Key)
		if r.heldBy(g.Port) {
			d[12], d[13] = 0x01, byte(r.Type)
		}
		be.PutUint16(d[18:], relativePort)
		be.PutUint32(d[20:], uint32(len(id)))
		b = append(append(b, d...), id...)
	}
	return b
}
