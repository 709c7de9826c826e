package fusefs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

// memDisk is a Disk in memory, on which a block of zeros counts as unmapped.
type memDisk struct {
	mu       sync.Mutex
	data     []byte
	readOnly bool
	flushes  int
	fault    error
}

func (d *memDisk) locked(op func()) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	op()
	return d.fault
}

func (d *memDisk) set(change func()) { _ = d.locked(change) }
func (d *memDisk) ReadOnly() bool    { return d.readOnly }

func (d *memDisk) Size() (size int64) {
	d.set(func() { size = int64(len(d.data)) })
	return size
}

func (d *memDisk) ReadAt(_ context.Context, p []byte, off int64) error {
	return d.locked(func() { copy(p, d.data[off:][:len(p)]) })
}

func (d *memDisk) WriteAt(_ context.Context, p []byte, off int64) error {
	return d.locked(func() { copy(d.data[off:][:len(p)], p) })
}

func (d *memDisk) Unmap(_ context.Context, off, length int64) error {
	return d.locked(func() { clear(d.data[off:][:length]) })
}

func (d *memDisk) Flush(context.Context) error { return d.locked(func() { d.flushes++ }) }

func (d *memDisk) Extent(_ context.Context, off, limit int64) (length int64, mapped bool, err error) {
	err = d.locked(func() {
		mapped = slices.Max(d.data[off-off%blockSize:min(off-off%blockSize+blockSize, int64(len(d.data)))]) != 0
	})
	return min(blockSize-off%blockSize, limit), mapped, err
}

func (d *memDisk) MappedBytes() (total int64) {
	for off := int64(0); off < d.Size(); off += blockSize {
		if length, mapped, _ := d.Extent(context.Background(), off, blockSize); mapped {
			total += length
		}
	}
	return total
}

func mountDisk(t *testing.T, size int) (*FS, *memDisk, string) {
	f, d := mount(t, Options{}), &memDisk{data: make([]byte, size)}
	check(t, f.AddDisk("disk0", d))
	return f, d, f.dir + "/disk0"
}

func TestDiskFileAgreesWithTheDisksOtherUsers(t *testing.T) {
	const size = 4 << 20
	_, d, name := mountDisk(t, size)
	file, r, want := open(t, name, os.O_RDWR), testseed.Rand(t), make([]byte, size)
	for range 400 {
		off := r.IntN(size)
		p := noise(r, 1+r.IntN(min(size-off, 1<<r.IntN(22))))
		switch r.IntN(5) {
		case 0:
			writeAt(t, file, p, int64(off))
			copy(want[off:], p)
		case 1:
			_, err := file.ReadAt(make([]byte, len(p)), int64(off)) // which a cache would keep
			check(t, errors.Join(err, d.WriteAt(t.Context(), p, int64(off))))
			copy(want[off:], p)
			_, err = file.ReadAt(p, int64(off))
			check(t, err)
			wantBytes(t, "read after another's write", p, want[off:][:len(p)])
		case 2:
			mode := []uint32{unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE}[r.IntN(2)]
			check(t, unix.Fallocate(int(file.Fd()), mode, int64(off), int64(len(p))))
			clear(want[off:][:len(p)])
		default:
			_, err := file.ReadAt(p, int64(off))
			check(t, err)
			wantBytes(t, "read", p, want[off:][:len(p)])
		}
	}
	d.set(func() { wantBytes(t, "disk", d.data, want) })
}

func TestDiskIsFlushedByFsyncAndOSync(t *testing.T) {
	_, d, name := mountDisk(t, 1<<20)
	flushes := func() (n int) {
		d.set(func() { n, d.flushes = d.flushes, 0 })
		return n
	}
	plain := open(t, name, os.O_RDWR)
	if writeAt(t, plain, []byte("x"), 0); flushes() != 0 {
		t.Error("a plain write flushed")
	}
	if check(t, plain.Sync()); flushes() == 0 {
		t.Error("fsync did not flush")
	}
	for _, flag := range []int{syscall.O_SYNC, syscall.O_DSYNC} {
		if writeAt(t, open(t, name, os.O_RDWR|flag), []byte("x"), 0); flushes() == 0 {
			t.Errorf("a write with flag %#o did not flush", flag)
		}
	}
}

func TestDiskEndsAndErrors(t *testing.T) {
	const size = 1 << 20
	_, d, name := mountDisk(t, size)
	file, p := open(t, name, os.O_RDWR), make([]byte, 10)
	if n, err := file.WriteAt(p, size-4); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("write across the end: %d, %v", n, err)
	}
	if n, err := file.ReadAt(p, size-4); n != 4 || !errors.Is(err, io.EOF) {
		t.Errorf("read across the end: %d, %v", n, err)
	}
	wantErr(t, "allocate past the end", unix.Fallocate(int(file.Fd()), 0, 0, size+1), syscall.ENOSPC)
	for fault, want := range map[error]error{
		fmt.Errorf("full: %w", syscall.ENOSPC): syscall.ENOSPC,
		syscall.EBADMSG:                        syscall.EIO,
		syscall.ETIMEDOUT:                      syscall.EIO,
		errors.New("no errno"):                 syscall.EIO,
	} {
		d.set(func() { d.fault = fault })
		_, err := file.WriteAt(p, 0)
		wantErr(t, "write", err, want)
		_, err = file.ReadAt(p, 0)
		wantErr(t, "read", err, want)
		wantErr(t, "fsync", file.Sync(), want)
	}
}

func TestDiskHoles(t *testing.T) {
	const size = 1 << 20
	_, _, name := mountDisk(t, size)
	file := open(t, name, os.O_RDWR)
	writeAt(t, file, []byte("a"), 8192)
	writeAt(t, file, []byte("b"), 12288)
	for _, c := range []struct {
		from   int64
		whence int
		want   int64
	}{
		{0, unix.SEEK_DATA, 8192}, {5, unix.SEEK_HOLE, 5}, {9000, unix.SEEK_DATA, 9000}, {9000, unix.SEEK_HOLE, 16384},
		{16384, unix.SEEK_DATA, -1}, {size, unix.SEEK_HOLE, -1},
	} {
		got, err := unix.Seek(int(file.Fd()), c.from, c.whence)
		if got != c.want || (c.want < 0) != errors.Is(err, syscall.ENXIO) {
			t.Errorf("seek %+v: %d, %v", c, got, err)
		}
	}
}

func TestDiskSurvivesAccidents(t *testing.T) {
	f, _, name := mountDisk(t, 1<<20)
	check(t, f.AddDisk("other", &memDisk{data: make([]byte, 4096), readOnly: true}))
	wantErr(t, "remove", syscall.Unlink(name), syscall.EPERM)
	wantErr(t, "rename", os.Rename(name, name+"x"), syscall.EPERM)
	wantErr(t, "rename over", os.Rename(f.dir+"/other", name), syscall.EPERM)
	wantErr(t, "truncate", os.Truncate(name, 0), syscall.EPERM)
	wantErr(t, "O_TRUNC", os.WriteFile(name, nil, 0), syscall.EPERM)
	wantErr(t, "link", os.Link(name, name+"x"), syscall.EPERM)
	wantErr(t, "create", os.WriteFile(name+"x", nil, 0), syscall.EPERM)
	check(t, os.Truncate(name, 1<<20))
	_, err := os.OpenFile(f.dir+"/other", os.O_RDWR, 0)
	wantErr(t, "write a read-only disk", err, syscall.EROFS)
}

func TestDisksComeGoAndGrow(t *testing.T) {
	f, d, name := mountDisk(t, 4096)
	wantErr(t, "same name", f.AddDisk("disk0", d), fs.ErrExist)
	wantErr(t, "bad name", f.AddDisk("a/b", d), fs.ErrInvalid)
	file := open(t, name, os.O_RDWR)
	d.set(func() { d.data = make([]byte, 8192) })
	if end, err := file.Seek(0, io.SeekEnd); end != 8192 || !f.DiskInUse("disk0") {
		t.Errorf("after a resize: end %d, %v, in use %v", end, err, f.DiskInUse("disk0"))
	}

	f.RemoveDisk("disk0")
	_, err := os.Stat(name)
	wantErr(t, "stat", err, fs.ErrNotExist)
	check(t, f.AddDisk("disk0", &memDisk{data: make([]byte, 4096)}))
	_, err = file.WriteAt([]byte("x"), 0)
	wantErr(t, "write to the removed disk", err, syscall.ESTALE)
	check(t, open(t, name, os.O_RDWR).Close())
	eventually(t, "the new disk is idle", func() bool { return !f.DiskInUse("disk0") })

	want := []string{"disk0"}
	for i := range 300 {
		want = append(want, fmt.Sprintf("more%03d", i))
		check(t, f.AddDisk(want[i+1], d))
	}
	if got := names(t, f.dir); !slices.Equal(got, want) {
		t.Errorf("listed %v", got)
	}
}

func TestExt4OnALoopDeviceGivesSpaceBack(t *testing.T) {
	_, d, name := mountDisk(t, 64<<20)
	work := t.TempDir()
	onExt4 := func(script string) {
		sh(t, work, fmt.Sprintf("mount -o loop %s m; trap 'umount m' EXIT; %s", name, script))
	}
	sh(t, work, "mkdir m; head -c 20M /dev/urandom >data; mkfs.ext4 -qF "+name)
	onExt4("cp data m/")
	full := d.MappedBytes()
	onExt4("cmp data m/data; rm m/data; sync -f m; fstrim m")
	sh(t, work, "e2fsck -fn "+name)
	if freed := full - d.MappedBytes(); freed < 19<<20 {
		t.Errorf("fstrim freed %d bytes of 20 MiB", freed)
	}
}

func TestMountPoints(t *testing.T) {
	f, _, name := mountDisk(t, 4096)
	if err := Prepare(f.dir); err == nil {
		t.Error("a live mount was accepted as a mount point")
	}
	wantErr(t, "missing", Prepare(t.TempDir()+"/missing"), fs.ErrNotExist)
	if err := Prepare(os.Args[0]); err == nil {
		t.Error("a file was accepted as a mount point")
	}

	file := open(t, name, os.O_RDWR)
	check(t, f.Unmount(t.Context()))
	check(t, Prepare(f.dir))
	_, err := file.WriteAt([]byte("x"), 0)
	wantErr(t, "write after unmount", err, syscall.ENOTCONN)
	<-f.Done()
}

// stalledDisk answers a call when it is released, or its context ends.
type stalledDisk struct {
	memDisk
	arrived, release chan struct{}
}

func (d *stalledDisk) stall(ctx context.Context) error {
	d.arrived <- struct{}{}
	select {
	case <-d.release:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (d *stalledDisk) ReadAt(ctx context.Context, _ []byte, _ int64) error  { return d.stall(ctx) }
func (d *stalledDisk) WriteAt(ctx context.Context, _ []byte, _ int64) error { return d.stall(ctx) }
func (d *stalledDisk) Unmap(ctx context.Context, _, _ int64) error          { return d.stall(ctx) }
func (d *stalledDisk) Flush(ctx context.Context) error                      { return d.stall(ctx) }

func TestAProcessThatWaitsForADiskCanBeEnded(t *testing.T) {
	t.Parallel()
	f, d := mount(t, Options{}), &stalledDisk{memDisk{data: make([]byte, blockSize)}, make(chan struct{}, 9), make(chan struct{})}
	check(t, f.AddDisk("disk0", d))
	start := func(script string) (*os.Process, chan error) {
		cmd, ended := shell(f.dir, "exec "+script), make(chan error, 1)
		check(t, cmd.Start())
		go func() { ended <- cmd.Wait() }()
		<-d.arrived
		return cmd.Process, ended
	}
	for script, signal := range map[string]syscall.Signal{
		"cat disk0": syscall.SIGKILL, "dd if=/dev/zero of=disk0 conv=notrunc": syscall.SIGINT, "sync disk0": syscall.SIGTERM, "fallocate -p -l 512 disk0": syscall.SIGKILL,
	} {
		process, ended := start(script)
		check(t, process.Signal(signal))
		eventually(t, script+" has ended", func() bool { return len(ended) > 0 })
	}

	// A signal that only calls a handler fails nothing, and does not use up the kernel's one interrupt.
	const reader = `perl -e '$SIG{USR1} = sub {}; open F, "disk0"; sysread F, $_, 512 or die $!'`
	for _, kill := range []bool{false, true} {
		process, ended := start(reader)
		check(t, process.Signal(syscall.SIGUSR1))
		select {
		case err := <-ended:
			t.Fatalf("the read ended with %v", err)
		case <-time.After(3 * interruptEvery):
		}
		if kill {
			check(t, process.Kill())
			eventually(t, "the reader has ended", func() bool { return len(ended) > 0 })
		} else {
			d.release <- struct{}{}
			check(t, <-ended)
		}
	}
}
