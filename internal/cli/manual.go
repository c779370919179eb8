package cli

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"
)

// addManual adds the commands that make man pages and completions from the help.
func addManual(root *cobra.Command) {
	root.AddCommand(&cobra.Command{
		Use:     "generate-manual DIR",
		Short:   "Write man pages and shell completions, laid out as under /usr/share",
		Example: "  " + root.Name() + " generate-manual ~/.local/share",
		Hidden:  true,
		Args:    Args(1, 1),
		RunE:    func(_ *cobra.Command, args []string) error { return writeManual(root, args[0]) },
	})
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  " + root.Name() + " help completion"
		case "completion":
			cmd.Example = "  source <(" + cmd.CommandPath() + " bash)"
			for _, shell := range cmd.Commands() {
				shell.Example = "  " + shell.CommandPath() + " > " + root.Name() + "." + shell.Name()
			}
		}
	}
}

// completeChoices lets a shell complete the words that a command's [Choice] flags take.
func completeChoices(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if flagged, ok := flag.Value.(choice); ok {
			// This fails only for a flag that has a completion already.
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, func(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
				unlike := func(word string) bool { return !strings.HasPrefix(word, typed) }
				return slices.DeleteFunc(slices.Clone(flagged.words), unlike), cobra.ShellCompDirectiveNoFileComp
			})
		}
	})
}

func writeManual(root *cobra.Command, dir string) error {
	name := root.Name()
	root.DisableAutoGenTag = true
	header := &doc.GenManHeader{Section: "1", Source: "seqfs " + Release(), Manual: "seqfs manual"}
	for path, write := range map[string]func(path string) error{
		"man/man1/" + name + ".1":                     func(path string) error { return doc.GenManTree(root, header, filepath.Dir(path)) },
		"bash-completion/completions/" + name:         func(path string) error { return root.GenBashCompletionFileV2(path, true) },
		"zsh/vendor-completions/_" + name:             root.GenZshCompletionFile,
		"fish/vendor_completions.d/" + name + ".fish": func(path string) error { return root.GenFishCompletionFile(path, true) },
	} {
		path = filepath.Join(dir, path)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := write(path); err != nil {
			return err
		}
	}
	return nil
}
