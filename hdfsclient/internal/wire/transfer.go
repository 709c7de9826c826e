package wire

// The messages of datatransfer.proto and ClientDatanodeProtocol.proto.

// The statuses of a DataNode's answers.
const (
	StatusSuccess     = 0
	StatusAccessToken = 5
	StatusRestart     = 8 // OOB_RESTART
)

// BaseHeader names a block and proves the right to it.
type BaseHeader struct {
	Block ExtendedBlock `pb:"1"`
	Token Token         `pb:"2"`
}

// OpHeader is ClientOperationHeaderProto.
type OpHeader struct {
	Base   BaseHeader `pb:"1"`
	Client string     `pb:"2"`
}

// OpReadBlock asks for a range of a block.
type OpReadBlock struct {
	Header    OpHeader `pb:"1"`
	Offset    int64    `pb:"2"`
	Length    int64    `pb:"3"`
	Checksums bool     `pb:"4"`
}

// OpWriteBlock sets up a pipeline.
type OpWriteBlock struct {
	Header             OpHeader       `pb:"1"`
	Targets            []DatanodeInfo `pb:"2"`
	Stage              int            `pb:"4"`
	PipelineSize       int            `pb:"5"`
	MinBytes           int64          `pb:"6"`
	MaxBytes           int64          `pb:"7"`
	Generation         uint64         `pb:"8"`
	Checksum           Checksum       `pb:"9"`
	StorageType        int            `pb:"11,opt"`
	TargetStorageTypes []int          `pb:"12"`
	StorageID          string         `pb:"16,opt"`
	TargetStorageIDs   []string       `pb:"17"`
}

// OpTransferBlock has a DataNode copy its replica to another.
type OpTransferBlock struct {
	Header             OpHeader       `pb:"1"`
	Targets            []DatanodeInfo `pb:"2"`
	TargetStorageTypes []int          `pb:"3"`
	TargetStorageIDs   []string       `pb:"4"`
}

// The types of Checksum.
const (
	ChecksumNone = iota
	ChecksumCRC32
	ChecksumCRC32C
)

// Checksum says how chunks of a block are summed.
type Checksum struct {
	Type      int `pb:"1"`
	ChunkSize int `pb:"2"`
}

// OpResponse is BlockOpResponseProto.
type OpResponse struct {
	Status       int      `pb:"1"`
	FirstBadLink string   `pb:"2,opt"`
	Read         ReadInfo `pb:"4,opt"`
	Message      string   `pb:"5,opt"`
}

// ReadInfo is ReadOpChecksumInfoProto.
type ReadInfo struct {
	Checksum Checksum `pb:"1"`
	Offset   int64    `pb:"2"` // of the first byte sent: the start of a chunk
}

// PipelineAck answers a packet, with a status from each DataNode.
type PipelineAck struct {
	Seqno   int64 `pb:"1,zigzag"`
	Replies []int `pb:"2"`
}

// Handshake is DataTransferEncryptorMessageProto.
type Handshake struct {
	Status  int            `pb:"1"`
	Payload []byte         `pb:"2"`
	Message string         `pb:"3,opt"`
	Ciphers []CipherOption `pb:"4"`
}

// CipherOption offers a cipher, or answers with its keys. In and out are as the DataNode sees them.
type CipherOption struct {
	Suite  int    `pb:"1"`
	InKey  []byte `pb:"2,opt"`
	InIV   []byte `pb:"3,opt"`
	OutKey []byte `pb:"4,opt"`
	OutIV  []byte `pb:"5,opt"`
}

// VisibleLengthRequest is the request of getReplicaVisibleLength.
type VisibleLengthRequest struct {
	Block ExtendedBlock `pb:"1"`
}
