package tree

// HoleSkipper is contents for [Putter.Put] that know where their holes are, so
// that a sparse file costs time in proportion to its data.
type HoleSkipper interface {
	// SkipHole passes over the zeros that Read would give next, if they are a hole,
	// and returns how many they were. One Read never gives both data and a hole.
	SkipHole() int64
}
