package segfile

import "encoding/binary"

// Fields takes variable-length fields off the front of stored bytes. Past a
// field that does not fit, all are zero and Bad is set.
type Fields struct {
	Rest []byte
	Bad  bool
}

// Uint takes an unsigned varint of at most limit.
func (f *Fields) Uint(limit uint64) uint64 {
	value, n := binary.Uvarint(f.Rest)
	if n <= 0 || value > limit {
		f.Rest, f.Bad = nil, true
		return 0
	}
	f.Rest = f.Rest[n:]
	return value
}

// Int takes a signed varint.
func (f *Fields) Int() int64 {
	zigzag := f.Uint(1<<64 - 1)
	return int64(zigzag>>1) ^ -int64(zigzag&1)
}

// Bytes takes n bytes.
func (f *Fields) Bytes(n int) []byte {
	if n > len(f.Rest) {
		f.Rest, f.Bad = nil, true
		return nil
	}
	taken := f.Rest[:n:n]
	f.Rest = f.Rest[n:]
	return taken
}
