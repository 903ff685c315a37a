package publisher

import (
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/protocol/ceiling"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Room is how near a channel is to the most keys that verifiers can read from it.
type Room struct {
	Channel verifier.Channel `json:"channel"`
	Keys    int              `json:"keys"`
	Ceiling int              `json:"ceiling"`
	// Rotations is how many more fit. They stop short of the ceiling, to leave room for emergencies.
	Rotations int `json:"rotations"`
	// Message is this entry's line among the status's problems, warnings or notes, if it has one.
	Message string `json:"message"`
}

func (d *domain) room(ring *keystore.Ring, now time.Time) (rooms []Room) {
	want := ring.Publication(now, d.policy)
	// Without a mir.json its limit still holds for the ring, but only many revocations lead there.
	if d.wellKnown != config.Off || ring.Full() {
		rooms = append(rooms, Room{
			Channel:   verifier.HTTPS,
			Keys:      len(want.Document),
			Ceiling:   ceiling.Document,
			Rotations: max(0, ceiling.Document-ceiling.DocumentReserve-len(want.Document)),
		})
	}
	if d.provider == "" {
		return rooms
	}

	// Where mir.json keeps them, retired keys leave DNS to make room.
	staying := len(want.DNS)
	if !d.policy.DNSOnly {
		staying = 0
		for i := range ring.Keys {
			if key := &ring.Keys[i]; key.MaySign() || key.State == keystore.Retiring {
				staying++
			}
		}
	}
	limit := ceiling.DNS - ring.Findings.TakenInDNS
	return append(rooms, Room{
		Channel:   verifier.DNS,
		Keys:      len(want.DNS),
		Ceiling:   limit,
		Rotations: max(0, limit-ceiling.DNSReserve-staying),
	})
}

// hasRoom reports whether every channel can take the key that a rotation makes.
func (d *domain) hasRoom(ring *keystore.Ring, now time.Time) bool {
	return !slices.ContainsFunc(d.room(ring, now), func(r Room) bool { return r.Rotations == 0 })
}

// judgeRoom announces a ceiling as a note years ahead, as a warning once four fifths
// of it are used, and as a problem when rotation stops.
func (d *domain) judgeRoom(s *Status, ring *keystore.Ring, now time.Time) {
	s.Room = d.room(ring, now)
	for i := range s.Room {
		room := &s.Room[i]
		holds, wayOut := d.describeRoom(*room)
		grows := room.Channel == verifier.HTTPS || d.policy.DNSOnly
		remaining, soon := ceiling.Within(room.Rotations, d.policy.Lifetime)
		forecast := fmt.Sprintf("%s, so rotation stops after %d more", holds, room.Rotations)
		if soon {
			forecast += ", around " + now.Add(remaining).Format("January 2006")
		}

		switch {
		case room.Keys > room.Ceiling:
			room.Message = fmt.Sprintf("%s, so for some verifiers none of its claims verifies; %s", holds, wayOut)
			s.Problems = append(s.Problems, room.Message)
		case room.Rotations == 0:
			room.Message = fmt.Sprintf("%s, so rotation has stopped; %s", holds, wayOut)
			s.Problems = append(s.Problems, room.Message)
		case grows && ceiling.IsNear(room.Keys, room.Ceiling):
			room.Message = forecast + "; raise key_lifetime, or " + wayOut
			s.Warnings = append(s.Warnings, room.Message)
		case grows && soon:
			room.Message = forecast + "; raise key_lifetime, or by then " + wayOut
			s.Notes = append(s.Notes, room.Message)
		}
	}
}

func (d *domain) describeRoom(room Room) (holds, wayOut string) {
	const prune = `drop the oldest with "mir-keyd keys prune --before TIME", which ends their claims`
	if room.Channel == verifier.HTTPS {
		return fmt.Sprintf("mir.json has %d keys, and verifiers read at most %d", room.Keys, room.Ceiling), prune
	}
	holds = fmt.Sprintf("%s has %d keys, and BIND resolvers take at most %d values", d.txtName(), room.Keys, ceiling.DNS)
	if room.Ceiling < ceiling.DNS {
		holds += fmt.Sprintf(", of which values that are not ours leave %d", room.Ceiling)
	}
	if d.policy.DNSOnly {
		return holds, "publish a mir.json too, which keeps old keys, or " + prune
	}
	return holds, "lower overlap, so that replaced keys retire and leave room, or remove other values there"
}
