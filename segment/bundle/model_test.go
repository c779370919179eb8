package bundle

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/disk"
	"github.com/seqfs/seqfs/tree"
)

// history is the exports of a folder, oldest first, and knows nothing of joining.
type history []exported

type exported struct {
	files   files
	deleted []string
}

func (f files) removeAll(top string) {
	maps.DeleteFunc(f, func(path, _ string) bool { return path == top || strings.HasPrefix(path, top+"/") })
}

// tree copies each export over the last, and then deletes what it has tombstones for.
func (h history) tree() files {
	all := files{}
	for _, e := range h {
		for path, contents := range e.files {
			if contents != isDir {
				all.removeAll(path)
			}
		}
		maps.Copy(all, e.files)
		for _, path := range e.deleted {
			all.removeAll(path)
		}
	}
	return all
}

// randomPath has few names to choose from, so that files and directories collide.
func randomPath(random *rand.Rand) (p string) {
	for range []int{1, 2, 2, 3, 3, 3}[random.IntN(6)] {
		p = path.Join(p, string("abc"[random.IntN(3)]))
	}
	return p
}

func randomFiles(random *rand.Rand) files {
	made := files{}
	for range 1 + random.IntN(5) {
		p := randomPath(random)
		made.removeAll(p)
		made[p] = []string{isDir, "", fmt.Sprint(random.Uint32()), fmt.Sprint(random.Uint32()), noise(40_000 + random.IntN(99))}[random.IntN(5)]
		for p = path.Dir(p); p != "."; p = path.Dir(p) {
			made[p] = isDir
		}
	}
	return made
}

// Joining any bundles of a folder, neighbours or not, changes nothing that it shows.
func TestModel(t *testing.T) {
	for seed := range seeds(25) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random, folder := rand.New(rand.NewPCG(seed, 4)), newFolder(t)
			check(t, disk.MkdirAll(folder, 0o700))
			r := open(t, folder, Options{})
			var model history
			var present []string
			age := map[string]int{}
			for range 30 {
				switch n := random.IntN(10); {
				case n < 5 || len(present) < 2:
					made := randomFiles(random)
					path := commit(t, Exporter{Source: makeDir(t, made), Output: folder, Compress: n%2 == 0})[0]
					age[path], model, present = len(model), append(model, exported{files: made}), append(present, path)
				case n < 7:
					bundle, path := present[random.IntN(len(present))], randomPath(random)
					check(t, Delete(bundle, path))
					model[age[bundle]].deleted = append(model[age[bundle]].deleted, path)
				default:
					random.Shuffle(len(present), func(i, j int) { present[i], present[j] = present[j], present[i] })
					count, join := 1+random.IntN(min(3, len(present))), Combine
					if random.IntN(2) == 0 {
						join = Merge
					}
					joined, err := join(t.Context(), folder, present[:count], JoinOptions{})
					check(t, err)
					for _, old := range present[:count] {
						expect(t, r, model.tree())
						check(t, disk.Remove(old))
					}
					age[joined.Path], model = len(model), append(model, exported{})
					present = append(slices.Clone(present[count:]), joined.Path)
				}
				want := model.tree()
				expect(t, r, want)
				path := randomPath(random)
				_, exists := want[path]
				if _, err := tree.Resolve(r, path); (err == nil) != exists {
					t.Fatalf("looking up %s in %v: %v", path, want, err)
				}
			}
			check(t, checkSound(t, folder))
		})
	}
}
