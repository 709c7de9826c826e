package register

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"

	"github.com/hdfslun/hdfslun/store"
)

const (
	magic         = "HLUNREG\n"
	formatVersion = 1
	headerSize    = 24
	overhead      = headerSize + crc32.Size
	copies        = 2
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

func checksum(key string, p []byte) uint32 {
	return crc32.Update(crc32.Checksum([]byte(key), castagnoli), castagnoli, p)
}

// encode returns one copy of a value.
func encode(key string, token uint64, value []byte) []byte {
	p := append(make([]byte, 0, overhead+len(value)), magic...)
	p = le.AppendUint32(p, formatVersion)
	p = le.AppendUint32(p, uint32(len(value)))
	p = le.AppendUint64(p, token)
	p = append(p, value...)
	return le.AppendUint32(p, checksum(key, p))
}

// decode returns the value in one copy.
func decode(key string, token uint64, p []byte) ([]byte, error) {
	if len(p) < overhead || string(p[:len(magic)]) != magic {
		return nil, store.ErrDamaged
	}
	if version := le.Uint32(p[8:]); version != formatVersion {
		return nil, fmt.Errorf("%w, or of a newer release: register format %d is unknown (%w)",
			store.ErrDamaged, version, errors.ErrUnsupported)
	}
	end := len(p) - crc32.Size
	if int(le.Uint32(p[12:])) != end-headerSize || le.Uint64(p[16:]) != token || le.Uint32(p[end:]) != checksum(key, p[:end]) {
		return nil, store.ErrDamaged
	}
	return p[headerSize:end:end], nil
}

// writeValue stores next's value in dir, which is old's directory or a temporary one.
func (c *Cells) writeValue(ctx context.Context, key, dir string, old, next State, value []byte) error {
	name := dir + "/" + valueName{old.Token, rand.Uint64(), next.Value, uint64(len(value))}.String()
	p := encode(key, next.Value, value)
	w, err := c.tree.Create(ctx, name, store.CreateOptions{MaxSize: copies * int64(len(p)), Parents: old == (State{})})
	if err == nil {
		for i := 0; i < copies && err == nil; i++ {
			err = w.Write(ctx, p)
		}
		if err == nil {
			err = w.Close(ctx)
		}
		w.Abort()
	}
	if err != nil {
		_ = c.tree.Remove(ctx, name) // else it goes with the rest of the garbage
	}
	return err
}

// Value returns the value of a cell in state v. If the cell has left that state, it may fail with [store.ErrConflict].
func (c *Cells) Value(ctx context.Context, key string, v State) ([]byte, error) {
	value, err := c.readValue(ctx, key, v)
	if errors.Is(err, store.ErrDamaged) {
		// A swap may have cleared the value away under the listing.
		if _, gone := c.tree.Stat(ctx, versionDir(key, v)); gone != nil {
			err = gone
		}
	}
	return value, conflictIfGone(err)
}

// Verify fails with [store.ErrDamaged] unless some file has both copies of the value intact.
func (c *Cells) Verify(ctx context.Context, key string, v State) error {
	files, err := c.valueFiles(ctx, key, v)
	if err != nil {
		return conflictIfGone(err)
	}
	err = store.ErrDamaged
	for _, file := range files {
		if _, err = c.readCopy(ctx, key, v, file, 0); err == nil {
			_, err = c.readCopy(ctx, key, v, file, 1)
		}
		if !errors.Is(err, store.ErrDamaged) {
			break
		}
	}
	return conflictIfGone(err)
}

// Rewrite stores v's value anew, in place of damaged files.
func (c *Cells) Rewrite(ctx context.Context, key string, v State, value []byte) error {
	files, err := c.valueFiles(ctx, key, v)
	if err == nil {
		err = c.writeValue(ctx, key, versionDir(key, v), v, v, value)
	}
	for i := 0; i < len(files) && err == nil; i++ {
		err = c.tree.Remove(ctx, versionDir(key, v)+"/"+files[i].String())
	}
	return conflictIfGone(err)
}

func (c *Cells) valueFiles(ctx context.Context, key string, v State) (files []valueName, _ error) {
	entries, err := c.tree.List(ctx, versionDir(key, v))
	for _, entry := range entries {
		if name, ok := parseValueName(entry.Name); ok && name.token == v.Value {
			files = append(files, name)
		}
	}
	return files, err
}

func (c *Cells) readValue(ctx context.Context, key string, v State) ([]byte, error) {
	files, err := c.valueFiles(ctx, key, v)
	if err != nil {
		return nil, err
	}
	failure := store.ErrDamaged
	for _, name := range files {
		for i := range int64(copies) {
			value, err := c.readCopy(ctx, key, v, name, i)
			if err == nil {
				return value, nil
			}
			// Damage is the verdict only if every copy could be examined.
			if errors.Is(failure, store.ErrDamaged) && !errors.Is(failure, errors.ErrUnsupported) {
				failure = err
			}
		}
	}
	return nil, failure
}

func (c *Cells) readCopy(ctx context.Context, key string, v State, name valueName, index int64) ([]byte, error) {
	p := make([]byte, overhead+name.length)
	err := c.tree.ReadAt(ctx, versionDir(key, v)+"/"+name.String(), p, index*int64(len(p)), func(p []byte) bool {
		_, err := decode(key, name.token, p)
		return err == nil
	})
	if err != nil && !errors.Is(err, store.ErrDamaged) {
		return nil, err
	}
	return decode(key, name.token, p)
}
