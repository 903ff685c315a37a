// Package claimtype lists the core claim types and those that the operator describes.
package claimtype

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

var core = []struct{ name, description string }{
	{"transaction.initiated", "A transaction began"},
	{"transaction.completed", "A transaction went through"},
	{"transaction.fulfilled", "What was bought has been delivered"},
	{"transaction.cancelled", "A transaction was called off"},
	{"transaction.refunded", "A payment was returned"},
	{"transaction.disputed", "A transaction is contested"},
	{"transaction.chargeback", "A payment was charged back"},
	{"account.created", "An account was opened"},
	{"account.updated", "An account was changed"},
	{"account.verified", "The platform confirmed who holds an account"},
	{"account.suspended", "An account was put on hold"},
	{"account.closed", "An account was ended"},
	{"review.submitted", "The subject wrote a review"},
	{"review.received", "The subject was reviewed"},
	{"message.sent", "The subject sent a message"},
	{"message.received", "The subject got a message"},
	{"response.provided", "The subject answered an inquiry"},
	{"policy.warning", "The subject was warned about a policy"},
	{"policy.violation", "The subject broke a policy"},
	{"terms.violation", "The subject broke the terms of service"},
}

// Type describes a claim type.
type Type struct {
	Name        string `json:"type"`
	Core        bool   `json:"core"`
	Description string `json:"description"`
	// Schema is a JSON Schema for metadata, or nil.
	Schema jsontext.Value `json:"schema"`

	compiled *jsonschema.Schema
}

// Catalog is the known types, core types first.
type Catalog []Type

// Load returns the core types with the operator's additions.
func Load(described []config.Type) (Catalog, error) {
	var catalog Catalog
	for _, entry := range core {
		catalog = append(catalog, Type{Name: "mir." + entry.name, Core: true, Description: entry.description})
	}
	for _, d := range described {
		if err := catalog.CheckName(d.Name); err != nil {
			return nil, config.Errorf("type.name %w", err)
		}
		if catalog.Find(d.Name) == nil {
			catalog = append(catalog, Type{Name: d.Name})
		}
		t := catalog.Find(d.Name)
		t.Description = cmp.Or(d.Description, t.Description)
		if d.SchemaFile != "" {
			if err := t.compile(d.SchemaFile); err != nil {
				return nil, config.Errorf("type %s: schema_file %s: %w", d.Name, d.SchemaFile, err)
			}
		}
	}
	return catalog, nil
}

func (t *Type) compile(path string) (err error) {
	t.Schema, err = textfile.Read(path)
	if err != nil {
		return err
	}
	if err := t.Schema.Compact(); err != nil {
		return err
	}
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(t.Schema))
	if err != nil {
		return err
	}

	compiler := jsonschema.NewCompiler()
	compiler.UseLoader(jsonschema.SchemeURLLoader{}) // the published schema must stand alone
	compiler.AssertFormat()
	const location = "mir-keyd:///schema"
	if err := compiler.AddResource(location, document); err != nil {
		return err
	}
	t.compiled, err = compiler.Compile(location)
	return err
}

// Find returns a type by its full name, or nil.
func (c Catalog) Find(name string) *Type {
	if i := slices.IndexFunc(c, func(t Type) bool { return t.Name == name }); i >= 0 {
		return &c[i]
	}
	return nil
}

// CheckName refuses a name under "mir." that the protocol does not define.
func (c Catalog) CheckName(name string) error {
	if strings.Contains(name, ":") || c.Find(name) != nil {
		return nil
	}
	if nearest := misspelt(name); nearest != "" {
		return fmt.Errorf("%.80q is not a core type; did you mean %q?", name, nearest)
	}
	return fmt.Errorf("%.80q is not a core type, as /v1/types lists them; "+
		"write a type of your own as example.com:%.80s", name, strings.TrimPrefix(name, "mir."))
}

// CheckMetadata applies a type's schema, if it has one. The error names the member
// and the rule, never the value.
func (c Catalog) CheckMetadata(name string, metadata []byte) error {
	t := c.Find(name)
	if t == nil || t.compiled == nil {
		return nil
	}
	if metadata == nil {
		metadata = []byte("{}")
	}
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(metadata))
	if err == nil {
		err = t.compiled.Validate(value)
	}
	failure, ok := errors.AsType[*jsonschema.ValidationError](err)
	if !ok {
		return err
	}

	for len(failure.Causes) > 0 {
		failure = failure.Causes[0]
	}
	rule := fmt.Sprintf("breaks the rule %q", strings.Join(failure.ErrorKind.KeywordPath(), "/"))
	switch cause := failure.ErrorKind.(type) {
	case *kind.Required:
		rule = "lacks " + strings.Join(cause.Missing, ", ")
	case *kind.AdditionalProperties:
		rule = "must not have " + strings.Join(cause.Properties, ", ")
	case *kind.Type:
		rule = "must be of type " + strings.Join(cause.Want, " or ")
	}
	member := strings.Join(append([]string{"metadata"}, failure.InstanceLocation...), ".")
	return fmt.Errorf("%s %s; see the schema at /v1/types/%s", member, rule, name)
}
