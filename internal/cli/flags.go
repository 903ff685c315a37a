package cli

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

func domainFlag(command *cobra.Command, domain *string) {
	command.Flags().StringVar(domain, "domain", "", "the domain `D`, where several are configured")
}

func durationFlag(command *cobra.Command, target *time.Duration, name, usage string) {
	command.Flags().Func(name, usage, func(text string) (err error) {
		*target, err = typed.Duration(text)
		if err == nil && *target == 0 {
			err = errors.New("it must be more than zero")
		}
		return err
	})
}

func timeFlag(command *cobra.Command, target *time.Time, name, usage string) {
	command.Flags().Func(name, usage, func(text string) (err error) {
		*target, err = typed.Bound(text)
		return err
	})
}
