package wire

// The messages of RpcHeader.proto, IpcConnectionContext.proto, ProtobufRpcEngine.proto and Security.proto.

// Empty is a message with no field of interest.
type Empty struct {
}

// RPCRequestHeader starts each request.
type RPCRequestHeader struct {
	Kind       int    `pb:"1"`
	Op         int    `pb:"2"`
	CallID     int32  `pb:"3,zigzag"`
	ClientID   []byte `pb:"4"`
	RetryCount int32  `pb:"5,zigzag"`
}

// RPCResponseHeader starts each response.
type RPCResponseHeader struct {
	CallID    int32  `pb:"1"`
	Status    int    `pb:"2"` // 0 is success, 1 an error, 2 an error that ends the connection
	Exception string `pb:"4,opt"`
	Message   string `pb:"5,opt"`
}

// RequestHeader names the method.
type RequestHeader struct {
	Method   string `pb:"1"`
	Protocol string `pb:"2"`
	Version  int    `pb:"3"`
}

// ConnectionContext is the first message after authentication.
type ConnectionContext struct {
	User     *UserInformation `pb:"2"`
	Protocol string           `pb:"3"`
}

// UserInformation names the user where nothing else does.
type UserInformation struct {
	EffectiveUser string `pb:"1"`
}

// The states of RPCSasl.
const (
	SaslSuccess = iota
	SaslNegotiate
	SaslInitiate
	SaslChallenge
	SaslResponse
	SaslWrap
)

// RPCSasl is a step of authentication, or protected bytes.
type RPCSasl struct {
	State int        `pb:"2"`
	Token []byte     `pb:"3,opt"`
	Auths []SaslAuth `pb:"4"`
}

// SaslAuth is a way to authenticate.
type SaslAuth struct {
	Method    string `pb:"1"`
	Mechanism string `pb:"2"`
	Protocol  string `pb:"3"`
	ServerID  string `pb:"4"`
	Challenge []byte `pb:"5,opt"`
}

// Token grants access to a block. It is empty on a cluster without block tokens.
type Token struct {
	Identifier []byte `pb:"1"`
	Password   []byte `pb:"2"`
	Kind       string `pb:"3"`
	Service    string `pb:"4"`
}

// Credentials is a file of tokens.
type Credentials struct {
	Tokens []struct {
		Token Token `pb:"2"`
	} `pb:"1"`
}

// SignatureRequest is the request of getProtocolSignature, in ProtocolInfo.proto.
type SignatureRequest struct {
	Protocol string `pb:"1"`
	Kind     string `pb:"2"`
}

// SignatureResponse has an entry for each version of the protocol that the server speaks.
type SignatureResponse struct {
	Signatures []Empty `pb:"1"`
}
