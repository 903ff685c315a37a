package cli

import "github.com/spf13/cobra"

func (a *app) erasureCommand() *cobra.Command { return group("erasure", "") }
