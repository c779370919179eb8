package remote

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
)

// An object is its payload in blocks, each followed by a checksum, so that any
// range of blocks can be verified alone, from the server or from the cache:
//
//	size         field
//	up to 65536  payload
//	8            xxhash64 of it, seeded with the object's hash and the block's number
const (
	blockSize  = 64 << 10
	sumSize    = 8
	sealedSize = blockSize + sumSize
	// objectSize keeps an upload one request, far below S3's 5 GB for a PUT.
	objectSize   = 8 << 20
	objectBlocks = objectSize / blockSize
	objectPrefix = "objects/"
)

// digest is the first half of a SHA-256.
type digest [16]byte

func digestOf(contents []byte) digest {
	sum := sha256.Sum256(contents)
	return digest(sum[:len(digest{})])
}

func (d digest) short() uint64 { return binary.BigEndian.Uint64(d[:]) }

// object names an immutable object. A push refers only to objects of the head it
// replaces and of its own generation, so one that a head has let go never returns.
type object struct {
	generation uint64
	hash       digest
	size       int64 // of the payload
	// plain is set for a piece of a user's own object, which lacks our checksums.
	plain      *plainObject
	plainStart int64
}

func generationPrefix(generation uint64) string {
	return fmt.Sprintf("%s%012d-", objectPrefix, generation)
}

func (o object) key() string { return generationPrefix(o.generation) + hex.EncodeToString(o.hash[:]) }

// generationOf returns the generation in an object's key, and false for any other key.
func generationOf(key string) (uint64, bool) {
	number, hash, _ := strings.Cut(strings.TrimPrefix(key, objectPrefix), "-")
	generation, numberErr := strconv.ParseUint(number, 10, 64)
	raw, hashErr := hex.DecodeString(hash)
	if numberErr != nil || hashErr != nil || len(raw) != len(digest{}) {
		return 0, false
	}
	return generation, object{generation: generation, hash: digest(raw)}.key() == key
}

func (o object) blocks() int64     { return (o.size + blockSize - 1) / blockSize }
func (o object) storedSize() int64 { return o.size + o.blocks()*sumSize }

func (o object) blockLength(index int64) int64 { return min(blockSize, o.size-index*blockSize) }

func (o object) checksum(index int64, payload []byte) uint64 {
	var state xxhash.Digest
	state.ResetWithSeed(o.hash.short() + uint64(index))
	_, _ = state.Write(payload) // cannot fail
	return state.Sum64()
}

// seal turns the payload into the stored bytes, in place if it has the capacity.
func (o object) seal(payload []byte) []byte {
	stored := append(payload, make([]byte, o.blocks()*sumSize)...)
	for index := o.blocks() - 1; index >= 0; index-- {
		block := stored[index*sealedSize:][:o.blockLength(index)]
		copy(block, stored[index*blockSize:])
		binary.BigEndian.PutUint64(stored[index*sealedSize+int64(len(block)):], o.checksum(index, block))
	}
	return stored
}

// sound reports whether a block with its checksum is the one that belongs at index.
func (o object) sound(index int64, sealed []byte) bool {
	length := o.blockLength(index)
	return int64(len(sealed)) == length+sumSize && binary.BigEndian.Uint64(sealed[length:]) == o.checksum(index, sealed[:length])
}
