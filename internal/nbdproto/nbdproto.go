// Package nbdproto holds what Varve's NBD server and its NBD client must agree on: the values of
// the protocol, and Varve's own extensions to it. It is internal so that package nbd need
// export neither.
package nbdproto

// The values of doc/proto.md in the NetworkBlockDevice project.
const (
	MagicGreeting    = 0x4e42444d41474943
	MagicOption      = 0x49484156454f5054
	MagicOptionReply = 0x3e889045565a9
	MagicRequest     = 0x25609513
	MagicSimpleReply = 0x67446698
	MagicChunk       = 0x668e33ef

	HandshakeFixedNewstyle = 1 << 0
	HandshakeNoZeroes      = 1 << 1

	ExportHasFlags  = 1 << 0
	ExportReadOnly  = 1 << 1
	ExportFlush     = 1 << 2
	ExportFUA       = 1 << 3
	ExportTrim      = 1 << 5
	ExportZeroes    = 1 << 6
	ExportDF        = 1 << 7
	ExportMultiConn = 1 << 8
	ExportCache     = 1 << 10
	ExportFastZero  = 1 << 11

	OptExportName      = 1
	OptAbort           = 2
	OptList            = 3
	OptStartTLS        = 5
	OptInfo            = 6
	OptGo              = 7
	OptStructuredReply = 8
	OptListMetaContext = 9
	OptSetMetaContext  = 10

	RepAck            = 1
	RepServer         = 2
	RepInfo           = 3
	RepMetaContext    = 4
	RepErr            = 1 << 31 // set in every error
	RepErrUnsup       = RepErr + 1
	RepErrPolicy      = RepErr + 2
	RepErrInvalid     = RepErr + 3
	RepErrTLSRequired = RepErr + 5
	RepErrUnknown     = RepErr + 6
	RepErrTooBig      = RepErr + 9

	InfoExport      = 0
	InfoName        = 1
	InfoDescription = 2
	InfoBlockSize   = 3

	CmdRead        = 0
	CmdWrite       = 1
	CmdDisconnect  = 2
	CmdFlush       = 3
	CmdTrim        = 4
	CmdCache       = 5
	CmdWriteZeroes = 6
	CmdBlockStatus = 7

	FlagFUA      = 1 << 0
	FlagNoHole   = 1 << 1
	FlagDF       = 1 << 2
	FlagReqOne   = 1 << 3
	FlagFastZero = 1 << 4

	ChunkDone        = 1 << 0
	ChunkNone        = 0
	ChunkOffsetData  = 1
	ChunkBlockStatus = 5
	ChunkError       = 1<<15 + 1

	ErrnoPerm     = 1
	ErrnoIO       = 5
	ErrnoInvalid  = 22
	ErrnoNoSpace  = 28
	ErrnoOverflow = 75
	ErrnoNotSup   = 95
	ErrnoShutdown = 108

	StateHole    = 1 << 0
	StateChanged = 1 << 0
	StateZero    = 1 << 1

	RequestBytes   = 28
	MaxStringBytes = 4096
)
