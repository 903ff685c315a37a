package cli

import (
	"fmt"
	"maps"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
)

func (a *app) printRestored(r backup.Restored, withoutTokens bool) {
	a.printf("Restored %s, as of %s. The log continues as %s.", count(r.Claims, "claim"), when(&r.Taken), r.LogOrigin)
	for _, domain := range slices.Sorted(maps.Keys(r.Sources)) {
		a.list("Read the latest keys of "+domain+" from ", r.Sources[domain])
	}
	a.printf("")
	a.printKeys(r.Keys)
	a.printf("")
	for _, loss := range r.Lost {
		a.printf("lost: %s", loss.Message)
	}
	a.list("warning: ", r.Warnings)

	steps := stepsAfterRestore(r, withoutTokens)
	if len(steps) == 0 {
		a.printf(`Nothing is published yet. Start the daemon, or run "mir-keyd sync".`)
		return
	}
	a.printf("Nothing is published yet. First:")
	a.list("  - ", steps)
	a.printf(`Then start the daemon, or run "mir-keyd sync".`)
}

func stepsAfterRestore(r backup.Restored, withoutTokens bool) (steps []string) {
	source := "backup"
	if r.Current {
		source = "replica"
	}
	for _, fingerprint := range r.Adopted {
		const check = "key %.8s is newer than the %s; revoke it with --purge if it is not yours"
		steps = append(steps, fmt.Sprintf(check, fingerprint, source))
	}
	if r.Current {
		return steps
	}
	if !withoutTokens {
		steps = append(steps, `revoke again any token that was revoked after the backup: "mir-keyd token list"`)
	}
	return append(steps,
		"erase again any claim that was erased after the backup",
		`if the old host was stolen, revoke its keys: "mir-keyd revoke --all --at TIME"`)
}
