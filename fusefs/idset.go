package fusefs

import (
	"iter"
	"math/bits"

	"github.com/seqfs/seqfs/tree"
)

// maxSetWords bounds an idSet to about 9 MiB, or 16 million consecutive IDs.
const maxSetWords = 1 << 18

// idSet is a bitmap that stores only its words that are not zero.
type idSet map[tree.ID]uint64

func (s idSet) has(id tree.ID) bool { return s[id/64]&(1<<(id%64)) != 0 }

// add reports false if the set is full.
func (s idSet) add(id tree.ID) bool {
	word := s[id/64]
	if word == 0 && len(s) >= maxSetWords {
		return false
	}
	s[id/64] = word | 1<<(id%64)
	return true
}

func (s idSet) remove(id tree.ID) {
	if word := s[id/64] &^ (1 << (id % 64)); word != 0 {
		s[id/64] = word
	} else {
		delete(s, id/64)
	}
}

func (s idSet) all() iter.Seq[tree.ID] {
	return func(yield func(tree.ID) bool) {
		for index, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(index*64 + tree.ID(bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}
