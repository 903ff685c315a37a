package cli

import (
	"cmp"
	"context"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// releaseVersion is set by the linker in release builds.
var releaseVersion string

func version() string {
	if info, ok := debug.ReadBuildInfo(); releaseVersion == "" && ok && info.Main.Version != "(devel)" {
		return cmp.Or(info.Main.Version, "devel")
	}
	return cmp.Or(releaseVersion, "devel")
}

func (a *app) versionCommand() *cobra.Command {
	return a.command("version", "Print the version", takes(), func(context.Context, []string) error {
		platform := runtime.GOOS + "/" + runtime.GOARCH
		report(a, map[string]string{"version": version(), "go": runtime.Version(), "platform": platform}, func() {
			a.printf("mir-keyd %s (%s, %s)", version(), runtime.Version(), platform)
		})
		return nil
	})
}
