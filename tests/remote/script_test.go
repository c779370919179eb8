package remote_test

import (
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

func TestScripts(t *testing.T) { testkit.Scripts(t, "testdata", "filesys", "fct") }
