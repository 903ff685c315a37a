package registry

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

var queryParams = []string{"subject", "domain", "type", "key", "after", "since", "before", "order", "limit", "cursor"}

// ParseQuery reads the parameters of a listing, as people type them.
func ParseQuery(params url.Values) (Query, error) {
	q := Query{after: math.MinInt64, before: math.MaxInt64, limit: defaultLimit}
	since := int64(math.MinInt64)
	err := cmp.Or(
		checkNotWidened(params),
		param(params, "subject", &q.subject, typed.Hash),
		param(params, "domain", &q.domain, typed.Domain),
		param(params, "type", &q.claimType, typed.Type),
		param(params, "key", &q.key, typed.Hash),
		param(params, "after", &q.after, parseBound),
		param(params, "since", &since, parseBound),
		param(params, "before", &q.before, parseBound),
		param(params, "order", &q.order, parseOrder),
		param(params, "limit", &q.limit, parseLimit),
		param(params, "cursor", &q.from, q.parseCursor), // after order, which it must agree with
	)
	if since > q.after {
		q.after = since - 1
	}
	q.order = cmp.Or(q.order, newestFirst)

	switch {
	case err != nil:
		return q, err
	case q.key != "" && q.domain == "":
		return q, httpapi.Invalid("key",
			"key needs domain, since any domain can publish a key; /v1/keys/{fingerprint} names those that did")
	case q.subject+q.domain+q.claimType == "":
		return q, httpapi.Invalid("", "give at least one of subject, domain and type; there is no unfiltered listing")
	}
	return q, nil
}

// checkNotWidened refuses a parameter that says whose claims are meant, but is empty: an unset
// variable must not list other people's. Any other empty parameter counts as absent.
func checkNotWidened(params url.Values) error {
	names := []string{"subject", "key"}
	if params.Get("subject") == "" { // a subject belongs to one domain anyway
		names = append(names, "domain")
	}
	for _, name := range names {
		if params.Has(name) && params.Get(name) == "" {
			return httpapi.Invalid(name, "%s is empty; give a value, or leave the parameter out", name)
		}
	}
	return nil
}

// param parses a parameter into target, which keeps its value if the parameter is absent.
func param[T any](params url.Values, name string, target *T, parse func(string) (T, error)) (err error) {
	if text := params.Get(name); text != "" {
		*target, err = httpapi.Parse(name, text, parse)
	}
	return err
}

func parseBound(text string) (int64, error) {
	t, err := typed.Bound(text)
	return boundNanos(t), err
}

func parseOrder(text string) (sortOrder, error) {
	if order := sortOrder(strings.ToLower(text)); slices.Contains(orders, order) {
		return order, nil
	}
	return "", errors.New("must be timestamp:desc, timestamp:asc or ingested:asc")
}

func parseLimit(text string) (int, error) {
	n, _ := strconv.ParseUint(text, 10, 31) // saturates when too large, else 0
	if n == 0 {
		return 0, errors.New("must be a whole number from 1; over 200 counts as 200")
	}
	return min(int(n), maxLimit), nil
}

// A cursor is a version, the order, a position and a checksum that catches one
// that was cut or mistyped. It holds no server state, so it never expires.
const (
	cursorVersion = 1
	cursorSize    = 2 + 8 + 8 + 4
)

func encodeCursor(order sortOrder, at position) string {
	raw := []byte{cursorVersion, byte(slices.Index(orders, order))}
	raw = binary.BigEndian.AppendUint64(raw, uint64(at.timestamp))
	raw = binary.BigEndian.AppendUint64(raw, uint64(at.seq))
	raw = binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw))
	return base64.RawURLEncoding.EncodeToString(raw)
}

// parseCursor also sets the order, if the request gave none.
func (q *Query) parseCursor(text string) (*position, error) {
	malformed := errors.New("is not one that this registry gave; pass pagination.cursor unchanged")
	raw, _ := base64.RawURLEncoding.DecodeString(text)
	if len(raw) != cursorSize || int(raw[1]) >= len(orders) {
		return nil, malformed
	}
	order := orders[raw[1]]
	at := position{
		timestamp: int64(binary.BigEndian.Uint64(raw[2:])),
		seq:       int64(binary.BigEndian.Uint64(raw[10:])),
	}
	if encodeCursor(order, at) != text { // checks the version and the checksum
		return nil, malformed
	}

	q.order = cmp.Or(q.order, order)
	if q.order != order {
		return nil, errors.New("belongs to order=" + string(order) + "; keep the order, or start without a cursor")
	}
	return &at, nil
}
