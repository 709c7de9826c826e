package array

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
)

const (
	// MarkerPrefix starts the name of the file that makes a directory a member.
	MarkerPrefix = "hdfslun-member-"
	// fillingFlag is a file in a new member that may still lack replicas, so that its silence proves nothing.
	fillingFlag = "hdfslun-filling"
	dataDir     = "hdfslun-data"

	markerFormat  = MarkerPrefix + "%016x-%016x-%08x-%08x"
	formatVersion = 1
	maxMembers    = 16
	maxMarkerSize = 1024
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// marker is the name of a marker file. The name alone identifies a member, so damage to the contents costs nothing.
type marker struct {
	array, member uint64
	generation    uint32 // counts changes of membership; zero while the array is being made
	nonce         uint32 // lets a marker be rewritten before the old one is removed
}

func (m marker) String() string {
	return fmt.Sprintf(markerFormat, m.array, m.member, m.generation, m.nonce)
}

func parseMarker(name string) (m marker, ok bool) {
	_, err := fmt.Sscanf(name, markerFormat, &m.array, &m.member, &m.generation, &m.nonce)
	return m, err == nil && m.String() == name
}

// layout is the contents of the markers, which are the same on all members.
type layout struct {
	array      uint64
	generation uint32
	replicas   int
	members    []uint64
}

func (l layout) encode() []byte {
	p := fmt.Appendf(nil, "hdfslun array format %d\narray %016x\ngeneration %d\nreplicas %d\n",
		formatVersion, l.array, l.generation, l.replicas)
	for _, id := range l.members {
		p = fmt.Appendf(p, "member %016x\n", id)
	}
	return fmt.Appendf(p, "crc32c %08x\n", crc32.Checksum(p, castagnoli))
}

func decodeLayout(p []byte) (l layout, _ error) {
	var version int
	_, _ = fmt.Sscanf(string(p), "hdfslun array format %d\narray %x\ngeneration %d\nreplicas %d\n",
		&version, &l.array, &l.generation, &l.replicas) // the comparison below is the check
	if version != formatVersion && version != 0 {
		return l, fmt.Errorf("%w: array format %d is unknown to this release", errors.ErrUnsupported, version)
	}
	for line := range strings.Lines(string(p)) {
		if text, ok := strings.CutPrefix(strings.TrimSpace(line), "member "); ok {
			id, _ := strconv.ParseUint(text, 16, 64)
			l.members = append(l.members, id)
		}
	}
	if !slices.Equal(l.encode(), p) || l.replicas < 1 || l.replicas > len(l.members) || len(l.members) > maxMembers {
		return l, store.ErrDamaged
	}
	return l, nil
}

// survey is what the top of a mount shows.
type survey struct {
	markers  []marker // the latest generation first
	scraps   []string // markers that were never finished
	filling  bool
	occupied bool   // it holds a store's data
	layout   layout // from the first marker
	damage   error  // why there is no layout
}

func (m *Mount) survey(ctx context.Context) (s survey, _ error) {
	entries, err := m.Tree.List(ctx, "")
	if err != nil {
		return s, err
	}
	sizes := map[marker]int64{}
	for _, entry := range entries {
		if found, ok := parseMarker(entry.Name); ok {
			s.markers, sizes[found] = append(s.markers, found), entry.Size
		}
		if register.IsTemporary(entry.Name) {
			s.scraps = append(s.scraps, entry.Name)
		}
		s.filling = s.filling || entry.Name == fillingFlag
		s.occupied = s.occupied || entry.Name == dataDir || entry.Name == ".hdfslun"
	}
	if len(s.markers) == 0 {
		return s, nil
	}
	slices.SortStableFunc(s.markers, func(a, b marker) int { return int(int64(b.generation) - int64(a.generation)) })
	first := s.markers[0]
	p := make([]byte, min(sizes[first], maxMarkerSize))
	if err := m.Tree.ReadAt(ctx, first.String(), p, 0, nil); err != nil && !errors.Is(err, store.ErrDamaged) {
		return s, err
	}
	if s.layout, s.damage = decodeLayout(p); s.damage == nil && s.layout.array != first.array {
		s.damage = store.ErrDamaged
	}
	return s, nil
}

// mark writes a member's marker, and then removes its earlier ones. Only a directory that showed no sign of the array
// is taken on trust: a marker in an empty mount point would make that a member.
func (m *Mount) mark(ctx context.Context, l layout, member uint64, earlier survey) error {
	tree := m.Tree
	if len(earlier.markers) > 0 {
		tree = m.marked(earlier.markers[0].String())
	} else if earlier.filling {
		tree = m.marked(fillingFlag)
	}
	temp, name := temporaryName("marker"), marker{l.array, member, l.generation, rand.Uint32()}.String()
	err := put(ctx, tree, temp, l.encode())
	if err == nil {
		err = tree.Rename(ctx, temp, name)
	}
	if err != nil {
		_ = tree.Remove(ctx, temp)
		return err
	}
	tree = m.marked(name)
	for _, old := range earlier.markers {
		err = errors.Join(err, tree.Remove(ctx, old.String()))
	}
	for _, scrap := range earlier.scraps {
		err = errors.Join(err, tree.Remove(ctx, scrap))
	}
	return err
}

func temporaryName(purpose string) string {
	return fmt.Sprintf("%s%016x-%s", register.TemporaryPrefix, rand.Uint64(), purpose)
}

func put(ctx context.Context, files store.Files, name string, data []byte) error {
	return store.WriteFile(ctx, files, name, data, false)
}
