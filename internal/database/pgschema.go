package database

import (
	"context"
	"fmt"
	"regexp"
	"strings"
)

const missingSchema = "the PostgreSQL schema %q in search_path does not exist, or the role has no USAGE on it; " +
	"create it with CREATE SCHEMA, grant USAGE and CREATE on it, or correct search_path"

// currentSchema returns the schema that new tables go to.
func currentSchema(ctx context.Context, q Querier) (string, error) {
	var schema, path string
	const query = "SELECT COALESCE(current_schema(), ''), current_setting('search_path')"
	if _, err := Row(ctx, q, query)(&schema, &path); err != nil {
		return "", err
	}
	if schema == "" {
		return "", fmt.Errorf(missingSchema, firstNamed(path))
	}
	return schema, nil
}

var pathElement = regexp.MustCompile(`"((?:[^"]|"")*)"|[^\s,]+`)

// firstNamed returns the first schema of a search path, other than the role's own, which need not exist.
func firstNamed(path string) string {
	for _, match := range pathElement.FindAllStringSubmatch(path, -1) {
		name := strings.ReplaceAll(match[1], `""`, `"`)
		if name == "" {
			name = strings.Map(lowerASCII, match[0])
		}
		if name != "$user" {
			return name
		}
	}
	return ""
}

// lowerASCII folds a letter as PostgreSQL does in a name without quotes.
func lowerASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r - 'A' + 'a'
	}
	return r
}

// checkSchema fails if an installation would be made in the wrong schema, or cannot be made.
func (p *postgres) checkSchema(ctx context.Context) error {
	if err := p.checkNotHidden(ctx); err != nil {
		return err
	}
	const query = `SELECT current_user, current_setting('search_path'),
		has_schema_privilege(current_schema(), 'CREATE'),
		EXISTS (SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'log_hashes')`
	var role, path string
	var mayCreate, installed bool
	if _, err := Row(ctx, p, query)(&role, &path, &mayCreate, &installed); err != nil {
		return fmt.Errorf("cannot read the database: %w", err)
	}
	// PostgreSQL passes over a missing schema in silence.
	named := firstNamed(path)
	passedOver := p.schema != named && p.schema != role
	switch {
	case installed:
		return nil
	case p.onStandby:
		return errReadOnly
	case passedOver:
		return fmt.Errorf(missingSchema, named)
	case !mayCreate:
		const format = "the role %q may not create tables in the PostgreSQL schema %q; " +
			"run GRANT CREATE ON SCHEMA %[2]q TO %[1]q, or name another schema with search_path in the database URL"
		return fmt.Errorf(format, role, p.schema)
	}
	return nil
}

// checkNotHidden fails if an installation lies further along PostgreSQL's search path than the schema that new tables
// go to. goose looks only in the latter, so an empty installation would be made in front of the real one.
func (p *postgres) checkNotHidden(ctx context.Context) error {
	// It takes both tables, since another program may have a schema_versions too.
	const query = `SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
		WHERE pg_class.oid IN (to_regclass('schema_versions'), to_regclass('log_hashes'))
		AND nspname <> current_schema()
		GROUP BY nspname HAVING COUNT(*) = 2`
	schema, err := Value[string](ctx, p, query)
	if err != nil {
		return fmt.Errorf("cannot read the database: %w", err)
	}
	if schema != "" {
		const format = "the installation is in the PostgreSQL schema %q, but search_path starts with another; " +
			"add search_path=%[1]s to the database URL"
		return fmt.Errorf(format, schema)
	}
	return nil
}
