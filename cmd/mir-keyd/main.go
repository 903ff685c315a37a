// Command mir-keyd publishes a domain's MIR keys, signs claims with them, and
// keeps those claims in a registry. Run "mir-keyd --help" for its commands.
package main

import (
	"os"

	"github.com/mir-keyd/mir-keyd/internal/cli"
)

func main() { os.Exit(cli.Main()) }
