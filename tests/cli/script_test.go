// Package cli_test drives the filesys binary as scripts do.
package cli_test

import (
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestScripts(t *testing.T) { testkit.Scripts(t, "testdata", "filesys") }
