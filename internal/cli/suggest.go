package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// commandsOf names what users look for in the wrong one of the three programs.
var commandsOf = map[string][]string{
	"seqfs":   {"mount", "unmount", "umount", "status"},
	"filesys": {"create", "import", "export", "ls", "stat", "query", "check", "reindex", "repair", "compact", "push", "pull"},
	"fct":     {"superblock", "archive", "bundle", "sorted"},
}

// refuseGroup stands in for a command that only holds others, where cobra would
// print the help and report success.
func refuseGroup(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), cmd.UsageString())
		return Usagef("a command is needed")
	}
	near := nearCommands(cmd, args[0])
	for program, commands := range commandsOf {
		if !cmd.HasParent() && slices.Contains(commands, args[0]) {
			near = append(near, program+" "+args[0])
		}
	}
	if len(near) > 0 {
		return Usagef("unknown command %q; did you mean %s?", args[0], strings.Join(near, " or "))
	}
	return Usagef("unknown command %q", args[0])
}

// knownTopic refuses help on a command that does not exist.
func knownTopic(help *cobra.Command, args []string) error {
	topic, rest, err := help.Root().Find(args)
	if err != nil || len(rest) == 0 {
		return err
	}
	return refuseGroup(topic, rest)
}

// nearCommands gives only the nearest, since most short words are two letters apart.
func nearCommands(cmd *cobra.Command, typed string) (near []string) {
	for distance := 1; distance <= 2 && len(near) == 0; distance++ {
		cmd.SuggestionsMinimumDistance = distance
		near = cmd.SuggestionsFor(typed)
	}
	return near
}

// suggestFlag adds the nearest flags to the error for an unknown one.
func suggestFlag(cmd *cobra.Command, err error) error {
	var unknown *pflag.NotExistError
	if !errors.As(err, &unknown) || unknown.GetSpecifiedShortnames() != "" {
		return err
	}
	// cobra measures distances between commands only.
	flags := &cobra.Command{}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		flags.AddCommand(&cobra.Command{Use: flag.Name, Hidden: flag.Hidden, Run: func(*cobra.Command, []string) {}})
	})
	if near := nearCommands(flags, unknown.GetSpecifiedName()); len(near) > 0 {
		return fmt.Errorf("%w; did you mean --%s?", err, strings.Join(near, " or --"))
	}
	return err
}
