// Command manual writes mir-keyd's man pages and shell completions into a folder.
package main

import (
	"errors"
	"log"
	"os"
	"path/filepath"

	"github.com/spf13/cobra/doc"

	"github.com/mir-keyd/mir-keyd/internal/cli"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: manual DIR")
	}
	root := cli.Commands()
	man := filepath.Join(os.Args[1], "man")
	completions := filepath.Join(os.Args[1], "completions")
	if err := errors.Join(
		os.MkdirAll(man, 0o755),
		os.MkdirAll(completions, 0o755),
		doc.GenManTree(root, &doc.GenManHeader{Source: "mir-keyd", Manual: "mir-keyd manual"}, man),
		root.GenBashCompletionFileV2(filepath.Join(completions, "mir-keyd.bash"), true),
		root.GenZshCompletionFile(filepath.Join(completions, "mir-keyd.zsh")),
		root.GenFishCompletionFile(filepath.Join(completions, "mir-keyd.fish"), true),
	); err != nil {
		log.Fatal(err)
	}
}
