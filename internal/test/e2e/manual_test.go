package e2e

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mir-keyd/mir-keyd/internal/cli"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func matches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func asSet(list []string) string {
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(list))), " ")
}

func TestTheSettingsPageListsEveryKeyAndNoOther(t *testing.T) {
	var documented []string
	for section := range strings.SplitSeq(readProject(t, "docs", "settings.md"), "\n## ") {
		prefix := ""
		if name := matches("^`\\[+([a-z_.]+)\\]+`", section); name != nil {
			documented, prefix = append(documented, name[0]), name[0]+"."
		}
		for _, cell := range matches("(?m)^\\| (`[^|]+) \\|", section) {
			for _, key := range matches("`([a-z_]+)`", cell) {
				documented = append(documented, prefix+key)
			}
		}
	}
	Equal(t, "keys", asSet(documented), asSet(config.Keys()))
}

func TestTheCommandsPageListsEveryCommandAndFlagAndNoOther(t *testing.T) {
	documented, actual := map[string]string{}, map[string]string{}
	page := readProject(t, "docs", "commands.md")
	for _, usage := range matches("(?m)^mir-keyd (.*(?:\n  +.*)*)", page) {
		usage = strings.Replace(usage, "SELECTION", matches("(?m)^SELECTION: (.*(?:\n  +.*)*)", page)[0], 1)
		documented[strings.TrimSpace(matches(`^((?:[a-z][a-z-]*(?: |$))+)`, usage)[0])] = asSet(matches(`--([a-z-]+)`, usage))
	}
	var walk func(*cobra.Command)
	walk = func(command *cobra.Command) {
		if command.HasSubCommands() && command.Name() != "completion" {
			for _, child := range command.Commands() {
				walk(child)
			}
			return
		}
		var flags []string
		add := func(flag *pflag.Flag) {
			if flag.Name != "config" && flag.Name != "json" {
				flags = append(flags, flag.Name)
			}
		}
		command.LocalFlags().VisitAll(add)
		command.InheritedFlags().VisitAll(add)
		actual[strings.TrimPrefix(command.CommandPath(), "mir-keyd ")] = asSet(flags)
	}
	walk(cli.Commands())
	Equal(t, "commands", asSet(slices.Collect(maps.Keys(documented))), asSet(slices.Collect(maps.Keys(actual))))
	for name, flags := range actual {
		Equal(t, "the flags of "+name, documented[name], flags)
	}
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	readme := readProject(t, "README.md")
	pages := Must(filepath.Glob(filepath.Join(need.Root(), "docs", "*.md")))(t)
	for _, page := range pages {
		Contains(t, readme, "(docs/"+filepath.Base(page)+")")
	}
	for _, page := range append(pages, filepath.Join(need.Root(), "README.md")) {
		for _, target := range matches(`\]\(([^):#]+)[)#]`, string(Must(os.ReadFile(page))(t))) {
			Must(os.Stat(filepath.Join(filepath.Dir(page), target)))(t)
		}
	}
}
