package doctor

import (
	"github.com/mir-keyd/mir-keyd/internal/protocol/ceiling"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
)

// checkRoom goes by the keystore where there is one, as status does, and otherwise by what is served.
func (e Examination) checkRoom(r *Report, inDocument int, records sight.Records) {
	for _, room := range e.Status.Room {
		switch {
		case room.Rotations == 0:
			r.add(Problem, "ceiling", "make room, as it says", "%s", room.Message)
		case room.Message != "":
			r.add(Warning, "ceiling", "make room in time, as it says", "%s", room.Message)
		}
	}

	values := 0
	for _, server := range records.Servers {
		values = max(values, len(server.Answer.Records))
	}
	const fix = `take out the oldest keys; mir-keyd does that with "mir-keyd keys prune"`
	nearlyFull := func(count, limit int) bool { return e.Ring == nil && ceiling.IsNear(count, limit) }
	if values > ceiling.DNS {
		r.add(Problem, "ceiling", fix, "%s has %d values; past %d, BIND resolvers answer SERVFAIL, so no key is found",
			e.txtName(), values, ceiling.DNS)
	} else if nearlyFull(values, ceiling.DNS) {
		r.add(Warning, "ceiling", fix, "%s has %d values, and BIND resolvers take at most %d",
			e.txtName(), values, ceiling.DNS)
	}
	if nearlyFull(inDocument, ceiling.Document) {
		r.add(Warning, "ceiling", fix, "mir.json has %d keys, and verifiers read at most %d", inDocument, ceiling.Document)
	}
}
