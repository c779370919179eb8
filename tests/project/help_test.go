package project_test

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/seqfs/seqfs/internal/testkit"
)

var (
	commandList = regexp.MustCompile(`(?m)^(?:Available Commands|Additional Commands|[A-Z][\w ]* commands):\n((?:  .*\n)+)`)
	exampleList = regexp.MustCompile(`(?s)\nExamples:\n(.*?)\n\n[A-Z]`)
	longFlag    = regexp.MustCompile(`(?:^| )(--[a-z][a-z0-9-]*)`)
)

func TestEveryHelpHasAnExample(t *testing.T) {
	for _, program := range []string{"seqfs", "filesys", "fct"} {
		if seen := checkHelp(t, program, nil); seen < 4 {
			t.Errorf("found only %d commands in %s", seen, program)
		}
	}
}

func checkHelp(t *testing.T, program string, words []string) (seen int) {
	name := strings.Join(append([]string{program}, words...), " ")
	help := testkit.Run(t, program, append(slices.Clone(words), "--help")...)
	examples, lists := exampleList.FindStringSubmatch(help), commandList.FindAllStringSubmatch(help, -1)
	if examples == nil || !strings.Contains(examples[1], name) {
		t.Errorf("%s --help shows no example of it", name)
	} else if lists == nil {
		checkExampleFlags(t, name, examples[1], strings.Replace(help, examples[1], "", 1))
	}
	for _, list := range lists {
		for line := range strings.Lines(list[1]) {
			seen += checkHelp(t, program, append(slices.Clone(words), strings.Fields(line)[0]))
		}
	}
	return seen + 1
}

func checkExampleFlags(t *testing.T, name, examples, rest string) {
	for line := range strings.Lines(examples) {
		_, arguments, _ := strings.Cut(line, name+" ")
		if end := strings.IndexAny(arguments, "|;&#"); end >= 0 {
			arguments = arguments[:end]
		}
		for _, flag := range longFlag.FindAllStringSubmatch(arguments, -1) {
			if !strings.Contains(rest, flag[1]) {
				t.Errorf("an example of %s uses %s, which it does not have", name, flag[1])
			}
		}
	}
}

func TestVersionGivesReleaseAndFormats(t *testing.T) {
	for _, program := range []string{"seqfs", "filesys", "fct"} {
		got := testkit.Run(t, program, "--version")
		if !regexp.MustCompile(`^` + program + ` \d+\.\d+\.\d+.*\nformats: filesystem \d+, kvseq \d+`).MatchString(got) {
			t.Errorf("%s --version prints %q", program, got)
		}
	}
}
