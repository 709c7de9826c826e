package lun

import (
	"cmp"
	"log/slog"
	"math/bits"
	"regexp"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/store"
)

// What a LUN needs from the place that keeps it. Packages hdfsclient and nasstore provide it.
type (
	// Store is write-once files, and registers that change by compare-and-swap.
	Store = store.Store
	// Writer appends to a new file.
	Writer = store.Writer
	// CreateOptions describes a new file.
	CreateOptions = store.CreateOptions
	// Entry is a file or a directory.
	Entry = store.Entry
	// Space is a store's room.
	Space = store.Space
	// Record is the state of a register.
	Record = store.Record
	// Version names one state of a register.
	Version = store.Version
)

// Sizes and limits, in bytes.
const (
	BlockSize        = format.BlockSize // a smaller write reads the rest of its block first
	MinChunkSize     = BlockSize
	MaxChunkSize     = format.MaxChunkBlocks * BlockSize
	DefaultChunkSize = 16 << 20
	DefaultCacheSize = 128 << 20
	MaxSize          = format.MaxBlocks * BlockSize
	MaxAtomicWrite   = 256 << 10

	maxReservations = 256 << 10
	minIndexSize    = 1 << 20
)

const (
	// FormatVersion is the number of the stored format.
	FormatVersion = format.Version
	// HiddenDir is the one directory in the store's root that holds all that this package stores.
	HiddenDir = format.Top
	// NoLog is the Options.LogSize that makes every write its own read-modify-write of a chunk.
	NoLog = -1
)

// PoolOptions configures a Pool.
type PoolOptions struct {
	// StateDir holds each LUN's staged writes and table, under luns/. With none, a temporary directory does.
	StateDir string
	// CacheSize is the size of the read cache that all LUNs share.
	CacheSize int64
	// Address tells other gateways where this one serves.
	Address string
	// Logger gets warnings about the store. Nil is silence.
	Logger *slog.Logger
	// OwnerTimeout is the silence after which an owner counts as dead. The default is 6 s.
	OwnerTimeout time.Duration
}

// Spec describes a new LUN. Zero fields take their defaults.
type Spec struct {
	Size        int64  // a multiple of the sector size; by default the store's usable free space
	ChunkSize   int64  // a power of two
	SectorSize  int    // 512 or 4096
	Compression string // "none" or "zstd"
}

func (s Spec) withDefaults() Spec {
	return Spec{s.Size, cmp.Or(s.ChunkSize, DefaultChunkSize), cmp.Or(s.SectorSize, 512), cmp.Or(s.Compression, "none")}
}

// CheckSpec reports what is wrong with a Spec.
func CheckSpec(s Spec) error {
	switch s = s.withDefaults(); {
	case s.SectorSize != 512 && s.SectorSize != 4096:
		return invalid("sector size %d: use 512 or 4096", s.SectorSize)
	case s.ChunkSize < MinChunkSize || s.ChunkSize > MaxChunkSize || bits.OnesCount64(uint64(s.ChunkSize)) != 1:
		return invalid("chunk size %d: use a power of two from 4 KiB to 1 GiB", s.ChunkSize)
	case s.Compression != "none" && s.Compression != "zstd":
		return invalid("compression %q: use none or zstd", s.Compression)
	case s.Size != 0:
		return checkSize(s.Size, s.SectorSize)
	}
	return nil
}

func checkSize(size int64, sectorSize int) error {
	if size <= 0 || size > MaxSize || size%int64(sectorSize) != 0 {
		return invalid("size %d: use a multiple of the sector size, %d, up to 1 EiB", size, sectorSize)
	}
	return nil
}

var namePattern = regexp.MustCompile(`^[a-z0-9][a-z0-9._-]{0,62}$`)

// CheckName reports whether name can name a LUN or a snapshot. It must fit in an iSCSI name.
func CheckName(name string) error {
	if !namePattern.MatchString(name) {
		return invalid("name %q: use 1 to 63 of a-z, 0-9, '.', '_' and '-', and start with a letter or a digit", name)
	}
	return nil
}

// Options configures an open LUN.
type Options struct {
	// LogSize is the log's budget, at least 8 MiB. With 0 it grows with the LUN. See also NoLog.
	LogSize int64
	// IndexSize caps the memory of the log's index, at no less than 1 MiB. With 0 it grows with the LUN.
	IndexSize int64
	// WriteThrough makes every write durable before it returns.
	WriteThrough bool
	// Takeover replaces a live owner, where Open would refuse.
	Takeover bool
	// Maintenance says that no initiator is served, so Close does not end MayHaveDroppedWrites.
	Maintenance bool
	// StallLimit is how long one request waits for a sick store. The default is 10 minutes.
	StallLimit time.Duration
}

// tuning holds the sizes and times that only tests change.
type tuning struct {
	ringSize        int   // five chunks: four on their way to the store and one filling
	pieceSize       int64 // the most data in one staged write
	largeWrite      int64
	leastDirect     int64 // smaller chunks are not worth a file for each write that fills one
	logSize         int64 // of one log file
	logCharge       int64 // the least that a log file counts for, which bounds their number
	usualBudget     int64
	leastBudget     int64
	checkpointEvery int64 // bytes of log
	reserve         int64 // drains a full ring, opens a log and merges a chunk
}

var defaultTuning = tuning{
	ringSize:        81 << 20,
	pieceSize:       1 << 20,
	largeWrite:      128 << 10,
	leastDirect:     256 << 10,
	logSize:         format.MaxLogSize,
	logCharge:       1 << 20,
	usualBudget:     1 << 30,
	leastBudget:     8 << 20,
	checkpointEvery: 256 << 20,
	reserve:         104 << 20,
}

const (
	// leaseTime is how long a journalled check of ownership counts. Every gateway must agree on it.
	leaseTime = time.Second
	// stageTime is how long a write stays staged when nobody asks for a flush.
	stageTime = 2 * time.Second
	// idleTime is the pause in writing after which a LUN tells the store that it has nothing staged.
	idleTime = time.Second
	// logTime is how long a log file stays open. HDFS does not repair the replicas of an open file.
	logTime = time.Minute
)
