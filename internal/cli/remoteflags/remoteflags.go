// Package remoteflags gives every command that reaches object storage the same flags.
package remoteflags

import (
	"errors"
	"time"

	"github.com/spf13/pflag"

	"github.com/seqfs/seqfs/internal/cli"
	"github.com/seqfs/seqfs/internal/disk/remote"
)

// Connect adds the flags for reaching a bucket: --instance-role and --outage.
func Connect(flags *pflag.FlagSet, options *remote.Options) {
	options.Outage = remote.DefaultOutage
	flags.BoolVar(&options.InstanceRole, "instance-role", false, "take S3 credentials from the machine's or container's role")
	flags.Var(Period(&options.Outage), "outage", "give up on object storage that has failed for this `period`")
}

// Add adds the flags of [Connect], and those for reading: --cache-dir, --cache-size and --poll.
func Add(flags *pflag.FlagSet, options *remote.Options) {
	Connect(flags, options)
	options.CacheSize, options.Poll = remote.DefaultCacheSize, remote.DefaultPoll
	flags.StringVar(&options.CacheDir, "cache-dir", "", "keep blocks fetched from object storage in this `directory` (default ~/.cache/seqfs)")
	flags.Var(cacheSize{cli.Size(&options.CacheSize), &options.CacheSize}, "cache-size", "limit that cache to this `size`; 0 keeps nothing on disk")
	flags.Var(Period(&options.Poll), "poll", "look for a new push once in this `period`")
}

// cacheSize turns 0, which to the options means the default, into no cache.
type cacheSize struct {
	pflag.Value
	target *int64
}

func (c cacheSize) Set(text string) error {
	err := c.Value.Set(text)
	if err == nil && *c.target == 0 {
		*c.target = -1
	}
	return err
}

func (c cacheSize) String() string {
	if *c.target < 0 {
		return "0"
	}
	return c.Value.String()
}

// Period is a flag that takes a length of time above zero.
func Period(target *time.Duration) pflag.Value { return period{cli.Age(target), target} }

type period struct {
	pflag.Value
	target *time.Duration
}

func (p period) Set(text string) error {
	err := p.Value.Set(text)
	if err == nil && *p.target <= 0 {
		return errors.New("it must be above zero, such as 5s")
	}
	return err
}
