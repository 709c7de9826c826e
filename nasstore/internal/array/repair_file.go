package array

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"path"
	"slices"

	"github.com/hdfslun/hdfslun/store"
)

var errDiffer = errors.New("the replicas differ, and the file was never closed, so only its reader can tell which is right")

// looksWhole reports whether a listing shows enough replicas of one length, and checksums beside all or none.
func (r *repair) looksWhole(replicas, checksums []reply[store.Entry]) bool {
	return len(replicas) >= r.layout.replicas && (len(checksums) == 0 || len(checksums) == len(replicas)) &&
		!slices.ContainsFunc(replicas, func(c reply[store.Entry]) bool { return c.value.Size != replicas[0].value.Size })
}

// patient is a file under repair.
type patient struct {
	name     string
	replicas []reply[int64] // with their lengths
	length   int64
	sums     *sums            // nil if it was never closed
	sumFiles map[*link][]byte // none at all while its writer may be alive
}

func (r *repair) file(ctx context.Context, name string) {
	p, err := r.examine(ctx, name)
	if err == nil {
		err = r.treat(ctx, p)
	}
	if err = r.unlessRemoved(ctx, name, err); err != nil {
		r.note(&r.report.Problems, "%s: %v", name, err)
	}
}

// unlessRemoved forgives a failure on a file that its owner has removed meanwhile.
func (r *repair) unlessRemoved(ctx context.Context, name string, err error) error {
	if err != nil && sleep(ctx, secondLook) == nil {
		if _, gone := r.Length(ctx, name); errors.Is(gone, fs.ErrNotExist) {
			return nil
		}
	}
	return err
}

func (r *repair) examine(ctx context.Context, name string) (*patient, error) {
	// The checksums come first: once they exist, the lengths no longer change.
	sumFiles, err := find(ctx, r.Array, name+sumsSuffix, (*link).readSums)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	p := &patient{name: name, sumFiles: map[*link][]byte{}}
	if p.replicas, err = find(ctx, r.Array, name, (*link).Length); err != nil {
		return nil, err
	}
	for _, replica := range p.replicas {
		p.length = max(p.length, replica.value)
	}
	for _, f := range sumFiles {
		p.sumFiles[f.link] = f.value
		if s := decodeSums(name, f.value); s != nil {
			p.sums, p.length = s, s.length
		}
	}
	return p, nil
}

func (l *link) readSums(ctx context.Context, name string) ([]byte, error) {
	length, err := l.Length(ctx, name)
	p := make([]byte, min(length, maxSumsSize))
	if err == nil {
		err = l.ReadAt(ctx, name, p, 0, nil)
	}
	return p, err
}

func (r *repair) treat(ctx context.Context, p *patient) error {
	bad, err := p.badReplicas(ctx)
	if err != nil {
		return err
	}
	fix := func(fault string, cure func(context.Context, *link) error, l *link) {
		r.fix(p.name+": "+fault, func() error { return r.unlessRemoved(ctx, p.name, cure(ctx, l)) })
	}
	for _, l := range bad {
		fix("damaged on "+l.mount.Path, p.copyTo, l)
	}
	holders := map[*link]bool{}
	for _, replica := range p.replicas {
		holders[replica.link] = true
		if p.sums != nil && !slices.Contains(bad, replica.link) && !bytes.Equal(p.sumFiles[replica.link], p.sums.encode(p.name)) {
			fix("no checksums on "+replica.mount.Path, p.writeSums, replica.link)
		}
	}
	if p.length == 0 && len(p.sumFiles) == 0 {
		return nil // it may be in the middle of its creation
	}
	for _, l := range r.writeOrder(p.name) {
		switch _, hasSums := p.sumFiles[l]; {
		case holders[l] || l.member.trouble() != nil:
		case len(holders) < r.layout.replicas:
			holders[l] = true
			fix("a replica is missing", p.copyTo, l)
		case hasSums:
			r.discard(ctx, p.name+sumsSuffix, []reply[store.Entry]{{link: l}})
		}
	}
	r.lacking.Remove(p.name)
	if len(holders) < r.layout.replicas {
		return fmt.Errorf("only %d of %d replicas, and no member for another", len(holders), r.layout.replicas)
	}
	return nil
}

// badReplicas reads the whole file from every replica, and returns those that must be replaced.
func (p *patient) badReplicas(ctx context.Context) (bad []*link, _ error) {
	isBad := map[*link]bool{}
	err := p.eachBlock(ctx, func(off int64, right []byte) error {
		other := make([]byte, len(right))
		for _, replica := range p.replicas {
			n := min(int64(len(right)), replica.value-off)
			if n <= 0 {
				continue
			}
			err := replica.ReadAt(ctx, p.name, other[:n], off, func(got []byte) bool { return bytes.Equal(got, right[:n]) })
			if errors.Is(err, store.ErrDamaged) && p.sums == nil {
				return errDiffer
			} else if errors.Is(err, store.ErrDamaged) {
				isBad[replica.link] = true
			} else if err != nil {
				return err
			}
		}
		return nil
	})
	for _, replica := range p.replicas {
		// To replace a replica that is still being written would send its writer's next bytes nowhere.
		if isBad[replica.link] || replica.value != p.length && len(p.sumFiles) > 0 {
			bad = append(bad, replica.link)
		}
	}
	return bad, err
}

// eachBlock visits the file's right bytes, which may come from a different replica for each block.
func (p *patient) eachBlock(ctx context.Context, visit func(off int64, block []byte) error) error {
	buffer := make([]byte, min(p.length, blockSize))
	for off := int64(0); off < p.length; off += blockSize {
		block := buffer[:min(p.length-off, blockSize)]
		good := func(got []byte) bool {
			return p.sums == nil || crc32.Checksum(got, castagnoli) == p.sums.blocks[off/blockSize]
		}
		var err error
		for _, replica := range p.replicas {
			if err = replica.ReadAt(ctx, p.name, block, off, good); err == nil {
				break
			}
		}
		if err != nil {
			return fmt.Errorf("no replica has the block at byte %d intact: %w", off, err)
		}
		if err := visit(off, block); err != nil {
			return err
		}
	}
	return nil
}

// copyTo gives a member a whole replica, in place of any that it has.
func (p *patient) copyTo(ctx context.Context, l *link) (err error) {
	temp := path.Join(path.Dir(p.name), temporaryName("copy"))
	defer func() {
		if err != nil {
			_ = l.Remove(ctx, temp) // else the next repair does
		}
	}()
	w, err := l.Create(ctx, temp, store.CreateOptions{MaxSize: p.length, Parents: true})
	if err != nil {
		return err
	}
	defer w.Abort()
	if err := p.eachBlock(ctx, func(_ int64, block []byte) error { return w.Write(ctx, block) }); err != nil {
		return err
	}
	if err := w.Close(ctx); err != nil {
		return err
	}
	if slices.ContainsFunc(p.replicas, func(r reply[int64]) bool { return r.link == l }) {
		if err := l.Remove(ctx, p.name); err != nil {
			return err
		}
	}
	if err := l.Rename(ctx, temp, p.name); err != nil {
		return err
	}
	return p.writeSums(ctx, l)
}

func (p *patient) writeSums(ctx context.Context, l *link) error {
	if len(p.sumFiles) == 0 {
		return nil
	}
	var encoded []byte
	if p.sums != nil {
		encoded = p.sums.encode(p.name)
	}
	if err := l.Remove(ctx, p.name+sumsSuffix); err != nil {
		return err
	}
	return put(ctx, l, p.name+sumsSuffix, encoded)
}

// Heal implements [store.Healer].
func (a *Array) Heal(ctx context.Context, name string) (bad int, _ error) {
	r := &repair{Array: a, opt: RepairOptions{ReadData: true}}
	if r.file(ctx, name); len(r.report.Problems) > 0 {
		return len(r.report.Repaired), errors.New(r.report.Problems[0])
	}
	return len(r.report.Repaired), nil
}
