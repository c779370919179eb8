package frame

import (
	"math/rand/v2"

	"github.com/seqfs/seqfs/superblock"
)

// Version is the newest version of the kvseq format.
const Version = 1

// The superblock variables of a kvseq.
const (
	VarPurpose    = "PURPOSE"
	VarFileID     = "FILEID"
	VarFileSize   = "FILESIZE"
	VarIncrement  = "FILEINCR"
	VarSyncSize   = "SYNCSIZE"
	VarSyncTime   = "SYNCTIME" // Unix seconds
	VarEntries    = "ENTRIES"
	VarLive       = "AENTRIES"
	VarKeyRepr    = "KEYREPR" // 0 is this package's layout
	VarValueRepr  = "VALREPR" // likewise
	VarDeleteFlag = "KVDELFL"
	VarAlign      = "ALIGN"
)

// DefaultIncrement is the step in which a file's space is reserved.
const DefaultIncrement = 4 << 20

// Purpose packs a role of up to 8 letters, such as "FSYSDATA", into the value of PURPOSE.
func Purpose(role string) int64 {
	var value int64
	for i := range 8 {
		value <<= 8
		if i < len(role) {
			value |= int64(role[i])
		}
	}
	return value
}

// NewHeader returns the superblock of an empty kvseq with a fresh file id.
func NewHeader(role string) *superblock.Block {
	header := superblock.New(superblock.Kvseq, Version)
	SetAll(header, []Variable{
		{VarPurpose, Purpose(role)}, {VarFileID, rand.Int64()},
		{VarFileSize, superblock.Size}, {VarIncrement, DefaultIncrement},
		{VarSyncSize, superblock.Size}, {VarSyncTime, 0}, {VarEntries, 0}, {VarLive, 0},
		{VarKeyRepr, 0}, {VarValueRepr, 0}, {VarDeleteFlag, 0}, {VarAlign, 1},
	})
	return header
}

// Variable is a superblock variable with its value.
type Variable struct {
	Name  string
	Value int64
}

// SetAll sets variables of seqfs's own. Their names are valid and a new header has
// room for them, so setting cannot fail.
func SetAll(header *superblock.Block, variables []Variable) {
	for _, v := range variables {
		_ = header.Set(v.Name, v.Value)
	}
}
