package cli

import "github.com/spf13/cobra"

func (a *app) certificateCommand() *cobra.Command { return group("certificate", "") }
