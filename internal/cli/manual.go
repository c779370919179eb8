package cli

import (
	"bytes"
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
			cmd.Args = knownTopic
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
	for path, write := range map[string]func(path string) error{
		"man/man1/" + name + ".1":                     func(path string) error { return writeManPages(root, filepath.Dir(path)) },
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

// writeManPages writes the pages of a command and of those below it. It spoils
// their help, which cobra would otherwise lay out poorly.
func writeManPages(cmd *cobra.Command, dir string) error {
	cmd.Long = strings.ReplaceAll(cmd.Long, "\n  ", "\n    ") // Markdown keeps the columns of such lines
	cmd.LocalFlags().VisitAll(showArgument)
	var page bytes.Buffer
	if err := doc.GenMan(cmd, &doc.GenManHeader{Section: "1", Source: "seqfs " + Release(), Manual: "seqfs manual"}, &page); err != nil {
		return err
	}
	path := filepath.Join(dir, strings.ReplaceAll(cmd.CommandPath(), " ", "-")+".1")
	if err := os.WriteFile(path, bytes.ReplaceAll(page.Bytes(), []byte("[=false]"), nil), 0o644); err != nil {
		return err
	}
	for _, child := range cmd.Commands() {
		if !child.IsAvailableCommand() {
			continue
		} else if err := writeManPages(child, dir); err != nil {
			return err
		}
	}
	return nil
}

// showArgument puts the name of a flag's argument where a man page shows its default.
func showArgument(flag *pflag.Flag) {
	argument, usage := pflag.UnquoteUsage(flag)
	if argument == "" {
		if flag.Value.Type() == "" {
			flag.DefValue = flag.NoOptDefVal // an optional argument
		}
		return
	}
	if !slices.Contains([]string{"", "0", "[]"}, flag.DefValue) {
		usage += " (default " + flag.DefValue + ")"
	}
	flag.DefValue, flag.Usage = argument, usage
}
