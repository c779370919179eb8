package mounted

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"sort"
	"strconv"
	"strings"
	"unicode"

	"github.com/cespare/xxhash/v2"

	"github.com/seqfs/seqfs/internal/dataset/format"
	"github.com/seqfs/seqfs/internal/dataset/meta"
	"github.com/seqfs/seqfs/internal/dataset/query"
	"github.com/seqfs/seqfs/internal/dataset/storage"
	"github.com/seqfs/seqfs/tree"
)

const (
	timeLayout = "20060102T150405"
	// twinMark starts the place of a datum that has the name of an earlier one.
	twinMark = "~"
)

// itemList is a period's data. A name is made of a datum's time, items and checksum,
// so it survives a repack and never comes to mean another datum.
type itemList struct {
	labels    []string
	extension string
	wholeFile bool
	// byPlace is in the order of listing, which deletions do not disturb.
	byPlace []storage.Datum
	// first gives the first datum with each digest.
	first map[uint64]int
}

func (t *Tree) newItemList(p storage.Period, data []storage.Datum) *itemList {
	list := &itemList{extension: path.Ext(string(p)), byPlace: data, first: make(map[uint64]int, len(data))}
	list.labels = []string{meta.Product, meta.Level, meta.Timerange}
	if kind := format.Named(strings.TrimPrefix(list.extension, ".")); kind != nil {
		if list.labels, list.wholeFile = kind.Label, kind.WholeFile; kind.Fields {
			list.labels = t.d.Config.Index
		}
	}
	slices.SortFunc(data, func(a, b storage.Datum) int { return cmp.Compare(placeOf(a), placeOf(b)) })
	for i := len(data) - 1; i >= 0; i-- {
		list.first[digestOf(data[i])] = i
	}
	return list
}

func placeOf(d storage.Datum) uint64 { return uint64(d.Shelf())<<54 + uint64(d.Offset) + 1 }

// digestOf takes in the items too, since arkimet keeps no checksums.
func digestOf(d storage.Datum) uint64 {
	digest := (d.Checksum*31+uint64(d.Time))*31 + uint64(d.Size)
	for _, item := range d.Items {
		digest = digest*31 + xxhash.Sum64String(item.Value)
	}
	return digest * 0x9e3779b97f4a7c15 >> 16
}

// plain keeps what needs no quoting in a shell, up to a length.
func plain(text string, longest int) string {
	text = strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune(",.-_+=", r) {
			return r
		}
		return '-'
	}, text)
	return strings.ToValidUTF8(text[max(0, len(text)-longest):], "")
}

func (l *itemList) name(d storage.Datum, twin bool) string {
	const longestLabel = 160
	digest := fmt.Sprintf("%012x", digestOf(d))
	if twin {
		digest += twinMark + strconv.FormatUint(placeOf(d), 10)
	}
	name := d.Time.UTC().Format(timeLayout) + "_"
	if l.wholeFile {
		return name + digest + "_" + plain(d.Items.Get(format.FileName), longestLabel)
	}
	for _, label := range l.labels {
		for _, item := range d.Items {
			if strings.EqualFold(item.Type, label) && len(name) < longestLabel {
				name += plain(item.Value, 40) + "_"
			}
		}
	}
	return name + digest + l.extension
}

// find takes a twin's name even after those before it are gone.
func (l *itemList) find(name string) (storage.Datum, bool) {
	digest := strings.TrimSuffix(name[strings.LastIndexByte(name, '_')+1:], l.extension)
	if l.wholeFile {
		_, digest, _ = strings.Cut(name, "_")
		digest, _, _ = strings.Cut(digest, "_")
	}
	digest, place, twin := strings.Cut(digest, twinMark)
	// What is no number reads as 0, and fails the comparison below.
	number, _ := strconv.ParseUint(digest, 16, 64)
	at, found := l.first[number]
	if twin {
		number, _ = strconv.ParseUint(place, 10, 64)
		at = l.after(number - 1)
	}
	if !found || at == len(l.byPlace) || l.name(l.byPlace[at], twin) != name {
		return storage.Datum{}, false
	}
	return l.byPlace[at], true
}

func (l *itemList) after(place uint64) int {
	return sort.Search(len(l.byPlace), func(i int) bool { return placeOf(l.byPlace[i]) > place })
}

func (t *Tree) itemsOf(name string) (*lease, error) {
	p := storage.Period(name)
	current, err := t.stampOf(p)
	if err != nil {
		return nil, err
	}
	return t.leases.get(key{kind: periodDir, name: name}, func(l *lease) bool { return l.stamp.holds(current) }, func(l *lease) error {
		view, err := t.d.View(p, query.Query{})
		if err == nil {
			l.views, l.stamp, l.items = []*storage.View{view}, current, t.newItemList(p, view.Data)
		}
		return err
	})
}

func (t *Tree) itemNode(parent *node, name string, d storage.Datum, l *lease) *node {
	n := &node{key: key{kind: itemFile, name: parent.name, item: name}, size: d.Size, modified: d.Time.UTC()}
	if t.d.Foreign {
		n.version = l.views[0].Totals.Version
	}
	return t.intern(n)
}

func (t *Tree) lookupItem(parent *node, name string) (found *node, err error) {
	l, err := t.itemsOf(parent.name)
	if err != nil {
		return nil, err
	}
	defer t.leases.release(l)
	if d, ok := l.items.find(name); ok {
		found = t.itemNode(parent, name, d, l)
	}
	return found, nil
}

func (t *Tree) listItems(parent *node, cursor uint64, yield func(tree.Entry) bool) error {
	l, err := t.itemsOf(parent.name)
	if err != nil {
		return err
	}
	defer t.leases.release(l)
	for at := l.items.after(cursor); at < len(l.items.byPlace); at++ {
		d := l.items.byPlace[at]
		name := l.items.name(d, l.items.first[digestOf(d)] != at)
		if !yield(tree.Entry{Name: name, Cursor: placeOf(d), Attr: t.attr(t.itemNode(parent, name, d, l))}) {
			break
		}
	}
	return nil
}

func (f *file) openItem() (err error) {
	if f.lease, err = f.tree.itemsOf(f.node.name); err != nil {
		return err
	}
	d, ok := f.lease.items.find(f.node.item)
	if !ok {
		return errChanged
	}
	f.contents = storage.ContentsOf(d)
	return nil
}
