package main

import (
	"errors"
	"math"
	"os/user"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/daemon"
)

// harmless are the options that are for mount(8) alone, or ask for what every mount
// does. mount.fuse adds "dev" and "suid" by itself, so those are passed over too.
var harmless = []string{
	"", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group", "comment",
	"async", "noatime", "nodiratime", "relatime", "atime", "lazytime", "nosuid", "nodev", "suid", "dev", "default_permissions",
}

var opposites = map[string]string{"rw": "ro", "exec": "noexec"}

// applyOptions sets the flag that each option of "-o" names.
func applyOptions(settings *pflag.FlagSet, lists []string, sloppy bool) error {
	for option := range strings.SplitSeq(strings.Join(lists, ","), ",") {
		name, value, hasValue := strings.Cut(strings.TrimSpace(option), "=")
		name = strings.ToLower(name)
		if slices.Contains(harmless, name) || strings.HasPrefix(name, "x-") {
			continue
		}
		if opposite, ok := opposites[name]; ok && !hasValue {
			if settings.Changed(opposite) {
				continue // the stricter wish holds
			}
			name, value, hasValue = opposite, "false", true
		}
		if name == "index" {
			name = "index-name"
		}
		flag := settings.Lookup(strings.ReplaceAll(name, "_", "-"))
		switch {
		case flag == nil && sloppy:
			continue
		case flag == nil:
			return cli.Usagef("unknown mount option %q; choose from: %s", option, strings.Join(optionNames(settings), ", "))
		case !hasValue && flag.NoOptDefVal == "":
			return cli.Usagef("the mount option %s needs a value, as in %[1]s=VALUE", name)
		case !hasValue:
			value = flag.NoOptDefVal
		}
		if err := flag.Value.Set(value); err != nil {
			return cli.Usagef("bad mount option %q: %v", option, err)
		}
	}
	return nil
}

func optionNames(settings *pflag.FlagSet) (names []string) {
	settings.VisitAll(func(flag *pflag.Flag) { names = append(names, strings.ReplaceAll(flag.Name, "-", "_")) })
	return names
}

// anyType is a bare --create, which is content with a store of any type that exists.
const anyType = "TYPE"

var createTypes = []string{"hashed", "append", "sorted"}

type createValue struct{ config *daemon.Config }

func (createValue) String() string { return "" }
func (createValue) Type() string   { return "" } // the help shows [anyType] instead

func (v createValue) Set(text string) error {
	v.config.Create = true
	if text == anyType {
		return nil
	}
	if err := cli.Choice(&v.config.Type, createTypes...).Set(text); err != nil {
		return errors.New(err.Error() + "; datasets are made with filesys create")
	}
	return nil
}

// idValue takes a user or group by number or name.
type idValue struct {
	target **uint32
	lookUp func(name string) (string, error)
}

func (idValue) String() string { return "" }
func (idValue) Type() string   { return "id" }

func (v idValue) Set(text string) error {
	if number, err := v.lookUp(text); err == nil {
		text = number
	}
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil || id == math.MaxUint32 {
		return errors.New("give a number such as 1000, or a name that this machine knows")
	}
	*v.target = new(uint32(id))
	return nil
}

func userID(name string) (string, error) {
	found, err := user.Lookup(name)
	if err != nil {
		return "", err
	}
	return found.Uid, nil
}

func groupID(name string) (string, error) {
	found, err := user.LookupGroup(name)
	if err != nil {
		return "", err
	}
	return found.Gid, nil
}
