package replica

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

const formatVersion = 1

// The marker is the one object that is never deleted. Without it, a folder is taken for a disk that is not mounted.
const (
	markerName = "mir-keyd-replica.txt"
	markerText = "This is a replica of a mir-keyd installation. Change nothing here.\n" +
		"To bring it back: mir-keyd restore --replica URL --identity FILE\n"
)

// manifest is the readable part of a head.
type manifest struct {
	Number  int64     `json:"number"`
	Writer  string    `json:"writer"`
	Written time.Time `json:"written"`
	// Fence is set on a head that only takes its number. The nearest head below it has the content.
	Fence bool `json:"fence,omitzero"`

	// Restores counts those that led to the writer.
	Restores int64 `json:"restores"`
	Schema   int64 `json:"schema"`
	// Size and Root are those of the log, as far as the replica has it. Behind counts the claims that it lacked.
	Size   int64     `json:"size"`
	Root   tlog.Hash `json:"root"`
	Behind int64     `json:"behind,omitzero"`
	// LastKey is when the newest idempotency key was first used.
	LastKey int64 `json:"lastKey"`

	State    []part    `json:"state"`
	Segments []segment `json:"segments"`
	// TailAge counts the heads that have held claims after the last segment.
	TailAge int `json:"tailAge"`
}

// piece is an object that a head names. It is an age file.
type piece struct {
	Object string `json:"object"`
	Bytes  int64  `json:"bytes"`
	SHA256 string `json:"sha256"`
	// Audience stands for the recipients.
	Audience string `json:"audience"`
}

// part holds one group of tables, in the format of a backup.
type part struct {
	piece
	Group string    `json:"group"`
	Taken time.Time `json:"taken"`
	// Digest is of the rows, and Settings of the settings file.
	Digest   string `json:"digest"`
	Settings string `json:"settings"`
}

// segment holds a [registry.Stretch] of the ledger.
type segment struct {
	piece
	From     int64 `json:"from"`
	To       int64 `json:"to"`
	KeysFrom int64 `json:"keysFrom"`
	KeysTo   int64 `json:"keysTo"`
	// Erased counts the claims in it that were erased when it was written.
	Erased int64 `json:"erased"`
}

func (s segment) stretch() registry.Stretch {
	return registry.Stretch{From: s.From, To: s.To, KeysFrom: s.KeysFrom, KeysTo: s.KeysTo}
}

// head is the state of a replica.
type head struct {
	manifest
	// tail is an age file with the claims after the last segment, or empty.
	tail []byte
	// top is the highest number that is taken: that of the last fence above the head, or its own.
	top int64
	// owner wrote the head or fence numbered top, and checksum is of that object.
	owner, checksum string
}

// lowest is the first of the numbers, up to top, that the head and its fences have.
func (h *head) lowest() int64 { return max(cmp.Or(h.Number, h.top), 1) }

// origin names the owner for people.
func (h *head) origin() string {
	origin, _, _ := strings.Cut(h.owner, "+")
	return terminal.Excerpt(origin)
}

// sealed returns the last segment, or an empty one before the first claim.
func (m *manifest) sealed() segment {
	if len(m.Segments) == 0 {
		return segment{}
	}
	return m.Segments[len(m.Segments)-1]
}

func (m *manifest) part(group string) part {
	if i := slices.IndexFunc(m.State, func(p part) bool { return p.Group == group }); i >= 0 {
		return m.State[i]
	}
	return part{}
}

func (m *manifest) pieces() (all []piece) {
	for _, p := range m.State {
		all = append(all, p.piece)
	}
	for _, s := range m.Segments {
		all = append(all, s.piece)
	}
	return all
}

func (m *manifest) names() map[string]bool {
	names := map[string]bool{}
	for _, p := range m.pieces() {
		names[p.Object] = true
	}
	return names
}

func checksum(content []byte) string {
	sum := sha256.Sum256(content)
	return hex.EncodeToString(sum[:])
}

// tag is a short stand-in for a text.
func tag(text string) string { return checksum([]byte(text))[:12] }

func audienceOf(recipients []string) string {
	return tag(strings.Join(slices.Sorted(slices.Values(recipients)), " "))
}

func headName(number int64) string { return fmt.Sprintf("head-%016d", number) }

var (
	headPattern  = regexp.MustCompile(`^head-(\d{16})$`)
	piecePattern = regexp.MustCompile(`^(?:claims-\d+-\d+|state-[a-z]+)-([0-9a-f]{12})-[a-z2-7]{12}\.age$`)
)

// headNumber returns 0 for the name of anything but a head.
func headNumber(name string) int64 {
	match := headPattern.FindStringSubmatch(name)
	if match == nil {
		return 0
	}
	number, _ := strconv.ParseInt(match[1], 10, 64) // sixteen digits fit
	return number
}

// newPiece gives content a name that no other try shares.
func (r *Replica) newPiece(kind string, content []byte) piece {
	return piece{
		Object:   kind + "-" + tag(r.writer) + "-" + strings.ToLower(rand.Text()[:12]) + ".age",
		Bytes:    int64(len(content)),
		SHA256:   checksum(content),
		Audience: r.audience,
	}
}

// A head is a line with the format and a checksum of all that follows, a line of JSON, and the tail.
const headMagic = "mir-keyd replica "

func encodeHead(m manifest, tail []byte) []byte {
	body := slices.Concat(httpapi.Marshal(m), []byte("\n"), tail)
	return append(fmt.Appendf(nil, "%s%d %s\n", headMagic, formatVersion, checksum(body)), body...)
}

var errDamagedHead = errors.New("is damaged")

func decodeHead(number int64, content []byte) (*head, error) {
	name := headName(number)
	line, body, _ := bytes.Cut(content, []byte("\n"))
	var format int
	var sum string
	_, err := fmt.Sscanf(string(line), headMagic+"%d %s", &format, &sum)
	whole := err == nil && sum == checksum(body)
	if whole && format != formatVersion {
		return nil, fmt.Errorf("%s has format %d, which this mir-keyd does not know; upgrade mir-keyd", name, format)
	}

	h := &head{top: number, checksum: checksum(content)}
	text, tail, _ := bytes.Cut(body, []byte("\n"))
	if !whole || json.Unmarshal(text, &h.manifest) != nil || h.Number != number {
		return nil, fmt.Errorf("%s %w", name, errDamagedHead)
	}
	h.tail = tail
	h.owner = h.Writer
	return h, nil
}
