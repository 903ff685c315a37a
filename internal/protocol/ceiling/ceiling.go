// Package ceiling knows how many keys each channel can carry. Past a ceiling it is
// not the extra keys that fail, but all of them.
package ceiling

import (
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

const (
	// Document is the most keys that verifiers read from a mir.json.
	Document = claim.MaxDocumentKeys
	// DocumentReserve is kept free for revocations, each of which adds keys.
	DocumentReserve = 100

	// DNS is the most values of one name and type that BIND takes by default, as a server or as a resolver.
	DNS = 100
	// DNSReserve is kept free for a restore's new keys, and for values that others add.
	// A revocation needs none: it takes out as many keys as it adds.
	DNSReserve = 4
)

const (
	// keyLength is the length of a key's TXT value.
	keyLength = len("mir-key=") + 43
	// quotes count against a DNS host's limit.
	quotes = 2
	// recordOverhead is what a TXT record adds in a message: a compressed name, the header and a length.
	recordOverhead = 13
	// KeySize is what one key adds to an answer, in bytes.
	KeySize = keyLength + recordOverhead
	// messageRoom leaves some of a message's 65,535 bytes to the question and to signatures.
	messageRoom = 63_000
)

// hostCharacters is the most that a DNS host takes at one name. Route 53 allows
// 32,000 in a change, and each of ours holds the set twice.
var hostCharacters = map[string]int{"cloudflare": 8192, "route53": 16_000}

// TakenInDNS returns how many of a name's places for keys go to other values: one each,
// or more where their length leaves too little of a message or of the provider's limit.
func TakenInDNS(provider string, others []string) int {
	length := 0
	for _, value := range others {
		length += len(value)
	}
	room := DNS - len(others)
	room = min(room, (messageRoom-length-len(others)*recordOverhead)/KeySize)
	if limit, limited := hostCharacters[provider]; limited {
		room = min(room, (limit-length-len(others)*quotes)/(keyLength+quotes))
	}
	return DNS - max(0, room)
}

// IsNear reports whether four fifths of a ceiling are used.
func IsNear(count, limit int) bool { return count*5 >= limit*4 }

const year = 365 * 24 * time.Hour

// Notice is how long before a ceiling it is announced.
const Notice = 10 * year

// Within returns how long some rotations take, and whether that is within [Notice].
func Within(rotations int, lifetime time.Duration) (time.Duration, bool) {
	if rotations > 0 && lifetime > Notice/time.Duration(rotations) {
		return 0, false
	}
	return time.Duration(rotations) * lifetime, true
}
