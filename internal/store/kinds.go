package store

// kinds is tried in order, from the most telling signs on disk to the least.
var kinds = []Kind{
	// file systems
	fileSystemKind,

	// datasets
	datasetKind,

	// sorted segments
	sortedKind,

	// kvseq files and archives
	kvseqKind, archiveKind,

	// bundles
	bundleKind,
}
