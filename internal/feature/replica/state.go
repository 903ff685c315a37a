package replica

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
	"github.com/mir-keyd/mir-keyd/registry"
)

// All but the ledger is kept in groups of tables, each written whole when it has changed.
const (
	// coreGroup is never older than the claims beside it. It has every table that no other group has.
	coreGroup = "core"
	// historyGroup may be large in a public registry, so it is read only as often as that is cheap.
	historyGroup = "history"
	// cursorsGroup changes with every claim. An older one only has some claims sent or fetched twice.
	cursorsGroup = "cursors"
)

var groups = []string{coreGroup, historyGroup, cursorsGroup}

// groupOf returns "" for a table that is not replicated, or is rebuilt from the segments.
func groupOf(table string) string {
	switch table {
	case "changes", "replicas", "last_backup":
		return ""
	case "notify_cursor", "notify_problems", "notify_messages", "notify_targets": // a restore tells nothing again
		return ""
	case "seen_keys", "seen_domains", "audit":
		return historyGroup
	case "forwards", "forward_targets", "refusals", "mirrors", "mirror_refusals", "quotas", "erasure_deliveries":
		return cursorsGroup
	}
	if registry.IsLedgerTable(table) {
		return ""
	}
	return coreGroup
}

func tablesOf(group string) []string {
	return slices.DeleteFunc(database.Tables(), func(table string) bool { return groupOf(table) != group })
}

// isRestless names the columns that change while nothing happens. They are copied with their
// rows, but are no reason for an upload.
func isRestless(table, column string) bool {
	switch table + "." + column {
	case "domains.watch", "seen_keys.last_seen", "seen_domains.tried", "seen_domains.reached", "token_history.used",
		"forwards.failure", "forward_targets.seen", "mirrors.failure",
		"erasure_deliveries.detail", "erasure_deliveries.tried", "erasure_deliveries.retry_at",
		"refusals.message", "refusals.tried", "refusals.retry_at",
		"mirror_refusals.message", "mirror_refusals.tried", "mirror_refusals.retry_at":
		return true
	}
	return false
}

// countChanges has a process count the writes that a replica must follow.
func (n *installation) countChanges() {
	n.db.CountChanges(func(table, statement string) bool {
		if groupOf(table) != "" || registry.IsLedgerTable(table) {
			n.written.Store(true)
		}
		isLook := strings.HasPrefix(statement, "UPDATE domains SET watch = ? WHERE") // thousands an hour
		return groupOf(table) != "" && !isLook
	})
}

// digest sums the hashes of rows, so their order does not matter.
type digest [4]uint64

func (d *digest) add(rows database.Rows) {
	var text []byte
	for row := range slices.Chunk(rows.Values, len(rows.Columns)) {
		text = append(text[:0], rows.Table...)
		for i, value := range row {
			if !isRestless(rows.Table, rows.Columns[i]) {
				text = fmt.Appendf(text, " %x", value)
			}
		}
		sum := sha256.Sum256(text)
		for i := range d {
			d[i] += binary.BigEndian.Uint64(sum[8*i:])
		}
	}
}

func (d *digest) String() string { return checksum(fmt.Append(nil, *d))[:32] }

// scan is the last time that this process read a group, and found it in the replica or put it there.
type scan struct {
	changes  int64
	settings string
	at       time.Time
	cost     time.Duration
}

const (
	// restRatio is how many times as long as its scan took a large group is left alone.
	restRatio = 20
	// While claims arrive, cursors are written once in cursorsRest. They follow quietAfter after the last.
	cursorsRest = 30 * time.Second
	quietAfter  = 2 * time.Second
)

func changesOf(group string, counts map[string]int64) (sum int64) {
	for table, count := range counts {
		if groupOf(table) == group {
			sum += count
		}
	}
	return sum
}

// needsScan reports whether a group may differ from the replica, and has rested enough. With hurry, none rests.
func (r *Replica) needsScan(group string, counts map[string]int64, hurry bool) bool {
	last, scanned := r.memory.scans[group]
	if !scanned {
		return true
	}
	if last.changes == changesOf(group, counts) {
		return false
	}
	rest := restRatio * last.cost
	if group == cursorsGroup && r.now().Sub(r.memory.lastClaim) < quietAfter {
		rest = max(rest, cursorsRest)
	}
	return hurry || group == coreGroup || r.now().Sub(last.at) >= rest
}

// readGroup returns a group as an object, and how a head would name it.
func (r *Replica) readGroup(ctx context.Context, q database.Querier, group string) (part, []byte, error) {
	header := backup.Header{Taken: r.now().UTC().Truncate(time.Microsecond), LogOrigin: r.logOrigin}
	if group == coreGroup {
		header.Settings, header.SettingsMode = r.settings.read()
		var err error
		header.MasterKey, err = r.vault.ExportKey(ctx, q)
		if err != nil {
			return part{}, nil, err
		}
	}

	var rows digest
	var content bytes.Buffer
	tables := backup.Part{Header: header, Tables: tablesOf(group), Recipients: r.recipients, Written: rows.add}
	if err := tables.Write(ctx, r.db, q, &content); err != nil {
		return part{}, nil, err
	}
	read := part{
		piece:    r.newPiece("state-"+group, content.Bytes()),
		Group:    group,
		Taken:    header.Taken,
		Digest:   rows.String(),
		Settings: tag(string(header.Settings)),
	}
	return read, content.Bytes(), nil
}

// addState puts into a draft each group that differs from the replica's.
func (r *Replica) addState(ctx context.Context, q database.Querier, d *draft, rec record, hurry bool) error {
	counts, err := database.Changes(ctx, q)
	if err != nil {
		return err
	}
	migrated := d.Schema != database.SchemaVersion()
	d.Schema = database.SchemaVersion()

	var state []part
	for _, group := range groups {
		held := d.part(group)
		unusable := migrated || held.Audience != r.audience || rec.Damaged[held.Object] != ""
		if unusable || r.needsScan(group, counts, hurry) {
			started := r.now()
			read, content, err := r.readGroup(ctx, q, group)
			if err != nil {
				return err
			}
			// Hosts that share a database may have different settings, and must not take turns at uploading them.
			newSettings := read.Settings != held.Settings && read.Settings != r.memory.scans[group].settings
			if unusable || newSettings || read.Digest != held.Digest {
				held = read
				d.objects[read.Object] = content
			}
			d.scans[group] = scan{
				changes:  changesOf(group, counts),
				settings: read.Settings,
				at:       started,
				cost:     r.now().Sub(started),
			}
		}
		state = append(state, held)
	}
	d.State = state

	if _, scanned := d.scans[coreGroup]; !scanned {
		return nil
	}
	d.Restores, err = database.Value[int64](ctx, q, "SELECT COUNT(*) FROM ancestors")
	if err != nil {
		return err
	}
	d.marks, err = readKeyMarks(ctx, q)
	return err
}
