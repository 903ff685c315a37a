package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// adviseOnKey prefers the same name in another section, then a near name in the same. Failing both, it lists what
// the section takes.
func adviseOnKey(key string) string {
	section, name := splitKey(key)
	var siblings []string
	for _, known := range Keys() {
		switch knownSection, knownName := splitKey(known); {
		case knownName == name && section != "" && knownSection == "":
			return fmt.Sprintf("did you mean %q? That one goes above the first section.", known)
		case knownName == name:
			return fmt.Sprintf("did you mean %q?", known)
		case knownSection == section:
			siblings = append(siblings, knownName)
		}
	}
	if len(siblings) == 0 { // the section is what is unknown
		return adviseOnSection(key, strings.TrimSuffix(section, "."))
	}
	if near, found := nearName(name, siblings); found {
		return fmt.Sprintf("did you mean %q?", section+near)
	}
	return "remove it, or use one of: " + strings.Join(siblings, ", ")
}

func adviseOnSection(key, section string) string {
	if near, found := typed.Misspelling(key, Keys()); found {
		return fmt.Sprintf("did you mean %q?", near)
	}
	return fmt.Sprintf("there is no section %q; %s", section, adviseOnKey(section))
}

func splitKey(key string) (section, name string) {
	key = strings.ToLower(key)
	dot := strings.LastIndexByte(key, '.') + 1
	return key[:dot], key[dot:]
}

// nearName also takes a part for the whole: "lifetime" means "key_lifetime". The part must start a word,
// or "throttle" would mean "ttl".
func nearName(name string, known []string) (near string, found bool) {
	if near, found = typed.Misspelling(name, known); found {
		return near, true
	}
	holds := func(whole, part string) bool {
		return len(part) > 2 && strings.Contains("_"+strings.ReplaceAll(whole, "-", "_"), "_"+part)
	}
	i := slices.IndexFunc(known, func(other string) bool { return holds(other, name) || holds(name, other) })
	if i < 0 {
		return "", false
	}
	return known[i], true
}
