package backup

import (
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
)

// Loss is one kind of thing that a restore cannot bring back.
type Loss struct {
	// Kind is "claims", "tokens", "idempotency-keys" or "domain".
	Kind    string `json:"kind"`
	Domain  string `json:"domain,omitempty"`
	Message string `json:"message"`
}

// nameLosses names what any backup file lacks. Nothing that survives says how much of it there was.
func (r Restoration) nameLosses(done *Restored) {
	since := done.Taken.UTC().Format(time.RFC3339)
	tokens := "tokens created after " + since + "; apps that use one get 401"
	if r.DropTokens {
		tokens = "all tokens, which were left out; apps get 401"
	}
	done.Lost = []Loss{
		{Kind: "claims", Message: "claims stored after " + since + "; they are not in the ledger, " +
			"but a [[mirror]] of a registry that has them brings them back"},
		{Kind: "tokens", Message: tokens + ` until "mir-keyd token create" gives them a new one`},
		{Kind: "idempotency-keys", Message: "idempotency keys first used after " + since +
			"; a retry of such a request signs twice"},
	}
	if len(r.Config.Replicas) > 0 {
		done.Warnings = append(done.Warnings, `the settings have a [[replica]], and "mir-keyd restore --replica URL" `+
			"would lose less; to use it, move this data_dir or database away before you start the daemon")
	}
}

// lostDomain names what is lost of a domain that the settings have, and the backup lacks.
func lostDomain(d *config.Domain, hasSource bool) Loss {
	message := d.Name + ", which is newer than the backup"
	secretIsElsewhere := d.SubjectSecretFile != "" || d.SubjectSecretEnv != ""
	if d.Subject == config.SubjectHMAC && !secretIsElsewhere {
		message += "; its subject secret is lost, so each of its users gets a new subject"
	}
	if hasSource {
		message += "; its published keys are kept"
	} else {
		message += `; no source has its keys, so its claims verify only after "mir-keyd keys import" of its mir.json`
	}
	return Loss{Kind: "domain", Domain: d.Name, Message: message}
}
