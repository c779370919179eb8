package remote

import (
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

const (
	// rootLimit is the most that the head carries of the catalog.
	rootLimit = 8 << 10
	// A page ends after one key in pageOdds, chosen by its hash, so that a change
	// moves no boundary but its own. Only past pageLimit bytes is one forced.
	pageOdds  = 256
	pageLimit = 64 << 10
)

func (r record) size() int { return len(r.key) + len(r.value) }

// writeCatalog sends the pages that are not known, notes all in used, and returns the top one.
func writeCatalog(files []*file, known, used map[digest]object, to *packer) (*page, error) {
	top := &page{}
	for _, f := range files {
		top.records = append(top.records, f.record())
		for _, x := range f.extents {
			top.records = append(top.records, x.record(f.name))
		}
	}
	slices.SortFunc(top.records, func(a, b record) int { return strings.Compare(a.key, b.key) })
	for top.exceeds(rootLimit) {
		above := &page{level: top.level + 1}
		first, size := 0, 0
		for i, r := range top.records {
			size += r.size()
			chosen := i > first && (xxhash.Sum64String(r.key)>>(3*top.level))%pageOdds == 0
			if !chosen && size < pageLimit && i < len(top.records)-1 {
				continue
			}
			stored := (&page{level: top.level, records: top.records[first : i+1]}).encode()
			hash := digestOf(stored)
			o, isKnown := known[hash]
			if !isKnown {
				var err error
				if o, err = to.addPage(stored, hash); err != nil {
					return nil, err
				}
			}
			used[hash] = o
			above.records = append(above.records, record{r.key, appendObject(nil, o)})
			first, size = i+1, 0
		}
		top = above
	}
	return top, nil
}

func (p *page) exceeds(limit int) bool {
	for _, r := range p.records {
		if limit -= r.size(); limit < 0 {
			return true
		}
	}
	return false
}
