package database

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// PgBouncer refuses nearly all startup parameters, or is told to ignore them. So settings are made once connected.

type setting struct{ name, value string }

// atStartup are the parameters that PgBouncer passes on itself, or that PostgreSQL takes at no other time.
func atStartup(name string) bool {
	names := []string{"application_name", "client_encoding", "log_connections", "log_disconnections"}
	return slices.Contains(names, strings.ToLower(name))
}

// takeSettings removes from the startup parameters all that can be set later, and returns it with our own settings.
// A later setting overrides an earlier one, in PostgreSQL's own order.
func takeSettings(params map[string]string) []setting {
	settings, otherOptions := parseOptions(params["options"])
	delete(params, "options")
	for _, name := range slices.Sorted(maps.Keys(params)) {
		if !atStartup(name) {
			settings = append(settings, setting{name, params[name]})
			delete(params, name)
		}
	}
	if otherOptions != "" {
		params["options"] = otherOptions
	}
	params["application_name"] = "mir-keyd"

	return append(settings,
		setting{"jit", "off"},
		// Let the server notice a dead host, which may hold locks.
		setting{"tcp_keepalives_idle", "10"},
		setting{"tcp_keepalives_interval", "5"},
		setting{"tcp_keepalives_count", "3"},
		// Only a warning tells of a commit that was not replicated.
		setting{"client_min_messages", "warning"},
	)
}

// writerSettings keep a frozen daemon from holding the write lock for ever.
func writerSettings() []setting {
	return []setting{
		{"default_transaction_isolation", "read committed"},
		{"lock_timeout", strconv.FormatInt(writeTimeout.Milliseconds(), 10)},
		{"idle_in_transaction_session_timeout", strconv.FormatInt(writeTimeout.Milliseconds()/2, 10)},
	}
}

// In options, spaces divide the words, and a backslash escapes the next character.
var (
	optionPattern = regexp.MustCompile(`(?:-c\s*|--)([\w.-]+)=((?:\\.|\S)*)|(?:\\.|\S)+`)
	optionEscape  = regexp.MustCompile(`\\(.)`)
)

// parseOptions returns the settings in libpq's options, and the words that are something else, such as a proxy's.
func parseOptions(options string) (settings []setting, rest string) {
	var others []string
	for _, match := range optionPattern.FindAllStringSubmatch(options, -1) {
		name := strings.ReplaceAll(match[1], "-", "_")
		if name == "" || atStartup(name) {
			others = append(others, match[0])
		} else {
			settings = append(settings, setting{name, optionEscape.ReplaceAllString(match[2], "$1")})
		}
	}
	return settings, strings.Join(others, " ")
}

func applySettings(ctx context.Context, conn *pgconn.PgConn, settings []setting) error {
	var batch pgconn.Batch
	for _, s := range settings {
		batch.ExecParams("SELECT set_config($1, $2, false)", [][]byte{[]byte(s.name), []byte(s.value)}, nil, nil, nil)
	}
	_, err := conn.ExecBatch(ctx, &batch).ReadAll()
	const undefinedObject = "42704"
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == undefinedObject {
		return &unknownSettingError{refusal}
	}
	if err != nil {
		return fmt.Errorf("setting up the session: %w", err)
	}
	return nil
}

// unknownSettingError is usually a parameter for another driver, such as pgbouncer=true or currentSchema.
type unknownSettingError struct{ refusal *pgconn.PgError }

func (e *unknownSettingError) Error() string {
	return "PostgreSQL refuses a parameter in the database URL: " + e.refusal.Message +
		"; remove it, or write search_path if it names a schema"
}
