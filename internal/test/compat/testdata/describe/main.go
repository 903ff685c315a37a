// Command describe prints the commands, flags and settings of the tree that it is built in, one a line.
package main

import (
	"encoding"
	"fmt"
	"reflect"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mir-keyd/mir-keyd/internal/cli"
	"github.com/mir-keyd/mir-keyd/internal/config"
)

func main() {
	printCommand(cli.Commands())
	printSettings("", reflect.TypeFor[config.Config]())
}

func printCommand(command *cobra.Command) {
	path := command.CommandPath()
	fmt.Println("command", path)
	for _, alias := range command.Aliases {
		fmt.Println("alias", alias, "of", path)
	}
	command.InitDefaultVersionFlag()
	printFlag := func(flag *pflag.Flag) {
		fmt.Printf("flag %s --%s (%s)\n", path, flag.Name, flag.Value.Type())
		if flag.Shorthand != "" {
			fmt.Printf("flag %s -%s for --%s\n", path, flag.Shorthand, flag.Name)
		}
	}
	command.LocalFlags().VisitAll(printFlag)
	command.InheritedFlags().VisitAll(printFlag)
	for _, child := range command.Commands() {
		printCommand(child)
	}
}

func printSettings(prefix string, section reflect.Type) {
	for field := range section.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		switch {
		case name == "" && field.Anonymous:
			printSettings(prefix, field.Type)
		case name != "" && name != "-":
			printSetting(prefix+name, "", field.Type)
		}
	}
}

// printSetting names the form that the value has in the file, which a new Go type need not change.
func printSetting(key, form string, value reflect.Type) {
	switch {
	case reflect.PointerTo(value).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		fmt.Printf("setting %s (%sstring)\n", key, form)
	case value.Kind() == reflect.Pointer:
		printSetting(key, form, value.Elem())
	case value.Kind() == reflect.Slice:
		printSetting(key, form+"list of ", value.Elem())
	case value.Kind() == reflect.Struct:
		fmt.Printf("setting %s (%ssection)\n", key, form)
		printSettings(key+".", value)
	default:
		fmt.Printf("setting %s (%s%s)\n", key, form, strings.TrimRight(value.Kind().String(), "0123456789"))
	}
}
