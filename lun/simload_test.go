package lun

// burst has a flush and several writes and unmaps in flight at once. They share blocks and chunks, but no sector.
func (s *sim) burst(d *simDisk, l *LUN, first int) {
	flushed := inBackground(func() error { return l.Flush(ctx) })
	var settle []func()
	for ; first < simSectors && len(settle) < 5; first += pick(s, 0, 0, 3, 64) {
		from, count := first, min(simSectors-first, 1+s.rng.IntN(pick(s, 4, 16, 80)))
		off, p := int64(from)*sector, make([]byte, count*sector)
		request, value := func() error { return l.Unmap(ctx, off, int64(len(p))) }, stamp(0)
		if s.chance(75) {
			s.stamps++
			request, value = func() error { return l.WriteAt(ctx, p, off) }, s.stamps
			fillSectors(p, from, value)
		}
		s.note("start write %d to sectors %d+%d", value, from, count)
		done := inBackground(request)
		settle = append(settle, func() {
			ok := s.tolerate(done())
			if d.wrote(from, count, value, ok); ok && !l.WriteCache() {
				d.flushed(from, count)
			}
		})
		first += count
	}
	for _, request := range settle {
		request()
	}
	s.tolerate(flushed())
}

// resize cuts the disk short and grows it back, which must leave zeros. After a crash, open grows it back.
func (s *sim) resize(d *simDisk, l *LUN, sectors int) {
	s.note("shrink to %d sectors", sectors)
	ok := s.tolerate(l.Resize(s.brief(), int64(sectors)*sector))
	if d.wrote(sectors, simSectors-sectors, 0, ok); ok {
		d.flushed(sectors, simSectors-sectors)
	}
	for l.Err() == nil && !s.tolerate(l.Resize(s.brief(), simSize)) && !s.g.client.Dead() {
		s.setRoom(false)
	}
}

// setRoom leaves the store next to no room, or plenty.
func (s *sim) setRoom(scarce bool) {
	room := int64(1 << 40)
	if scarce {
		room = s.rng.Int64N(64 * kib)
	}
	s.note("the store has room for %d bytes", room)
	s.servers.SetCapacity(s.servers.Used() + room)
}
