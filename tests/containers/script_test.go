// Package containers_test drives fct as scripts do, and mounts what it makes.
package containers_test

import (
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestScripts(t *testing.T) { testkit.Scripts(t, "testdata", "fct", "filesys") }
