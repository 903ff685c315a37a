package trail

import "github.com/mir-keyd/mir-keyd/claim"

// Order asks for a retraction or a copy. Only a copy keeps the event's time; the signer dates the rest.
type Order struct {
	claim.Event
	Asker Asker
	// UnlessRetractedAfter is, for a retraction, a size of the ledger at which its claim was seen to need one.
	UnlessRetractedAfter int64
}
