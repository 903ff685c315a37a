package doubt

import (
	"regexp"
	"strings"
)

// Subject doubts a subject, in lower case, that stands for nobody.
func Subject(subject string) Doubt {
	const hashOfNothing = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
	if subject != hashOfNothing && !only(subject, "0") {
		return Doubt{}
	}
	return Doubt{
		Code:   PlaceholderID,
		Member: "subject",
		Message: "subject is all zeros or the hash of an empty text, so all such users become one; " +
			"send the user's real ID as userId, or no event",
	}
}

// IdempotencyKey doubts a key that all of an app's events may share.
func IdempotencyKey(key string) Doubt {
	unfilled := between(key, "{{", "}}") || between(key, "${", "}")
	if !isNoValue(key) && !endsInNoValue(key) && !isObject(key) && !unfilled {
		return Doubt{}
	}
	return Doubt{
		Code:   PlaceholderID,
		Member: "idempotencyKey",
		Message: `the idempotency key is what a program prints for "no value", so a later event under it is ` +
			"refused or taken for this one; send a key of each event's own, or none",
	}
}

func isPlaceholder(id string) bool {
	const punctuation = " !\"#$%&'()*+,-./:;<=>?@[\\]^_`{|}~–—"
	const shortestNilID = 24 // an ObjectId; a UUID and a ULID are longer
	isNilID := len(id) >= shortestNilID && only(id, "0-{}")
	hasNoSubstance := !strings.ContainsFunc(id, func(r rune) bool {
		return r|0x20 >= 'a' && r|0x20 <= 'z' || !strings.ContainsRune(punctuation, r)
	})
	return isNilID || hasNoSubstance || isNoValue(id) || endsInNoValue(id) || isObject(id) || isTemplate(id)
}

// isNoValue ignores letter case, except where another case is somebody's name: Nan, Nat, Na, Nil.
func isNoValue(id string) bool {
	switch id {
	case "NaN", "nan", "NAN", "NaT", "NA", "nil", "NIL", `\N`, "Array", "Object", "Inf", "inf", "Nothing", "Empty":
		return true
	}
	var scratch [24]byte
	if len(id) > len(scratch) {
		return false
	}
	lower := scratch[:len(id)]
	for i := range lower {
		lower[i] = id[i]
		if 'A' <= id[i] && id[i] <= 'Z' {
			lower[i] |= 0x20
		}
	}
	switch string(lower) {
	case "undefined", "null", "none", "undef", "nullptr", "void", "void 0", "true", "false", "n/a", "n.a.", "unknown",
		"missing", "anonymous", "anonymoususer", "not set", "no value", "invalid date",
		"guest", "not_authenticated", "unauthenticated", "[redacted]", "<redacted>", "redacted", "[filtered]",
		"infinity", "-infinity", "+inf", "-inf", "-nan", "-nan(ind)", "1.#qnan", "-1.#ind",
		"<nil>", "<null>", "<none>", "<na>", "<no value>", "<empty>", "<undefined>", "<unknown>", "<missing>",
		"(null)", "(nil)", "(none)", "(blank)", "(empty)", "(not set)", "(unknown)", "[null]", "[none]", "$null",
		"na_character_", "na_integer_", "na_real_", "character(0)", "integer(0)", "numeric(0)", "np.nan", "pd.na",
		"optional.empty", "optional(nil)", "dbnull", "system.dbnull", "system.object", "nsnull", "map[]",
		"#n/a", "#na", "#n/a n/a", "#nv", "#value!", "#ref!", "#name?", "#div/0!", "#null!", "#num!", "#spill!",
		"#calc!", "#error!", "#error", "#wert!", "#bezug!", "#valeur!", "#n/d":
		return true
	}
	return false
}

// endsInNoValue knows an ID that was put together, such as user-undefined. It passes dev-null and
// jane.null: what people call themselves counts only after a sign or word that programs put there.
func endsInNoValue(id string) bool {
	cut := strings.LastIndexAny(id, "-_:|/")
	if cut < 0 {
		return false
	}
	switch id[cut+1:] {
	case "undefined", "<nil>", "[object Object]":
		return true
	case "null", "NULL", "None", "NaN":
		switch id[:cut] {
		case "u", "id", "uid", "usr", "user", "cus", "customer", "account", "member":
			return true
		}
		return id[cut] == ':' || id[cut] == '|'
	}
	return false
}

// isObject knows what languages print for an object that has no text of its own.
func isObject(id string) bool {
	return between(id, "[object ", "]") || between(id, "#<", ">") || between(id, "%!", ")") ||
		between(id, "<", ">") && strings.Contains(id, " at 0x") ||
		between(id, "HASH(0x", ")") || between(id, "ARRAY(0x", ")") || between(id, "Instance of '", "") ||
		strings.HasPrefix(id, "java.lang.Object@") || between(id, "System.", "]") ||
		strings.Contains(id, "@") && javaObject.MatchString(id)
}

// A class with its package, or an array, and a hash code: com.shop.User@6d06d69c, [B@1b6d3586.
var javaObject = regexp.MustCompile(`^(?:(?:[a-z]\w*\.){2,}[A-Z][\w$]*|\[[BC])@[0-9a-f]{5,8}$`)

// isTemplate knows a variable that was not filled in. It passes a GUID in braces.
func isTemplate(id string) bool {
	switch id {
	case "%s", "%d", "%v", "%@", "{0}", "$1", "userId", "user_id", "$userId", "$user_id", "$USER_ID", ":userId",
		":user_id", "<userId>", "<user_id>", "USER_ID", "YOUR_USER_ID", "id", "distinct_id", "distinctId":
		return true
	}
	return between(id, "{{", "}}") || between(id, "${", "}") || between(id, "#{", "}") || between(id, "<%", "%>") ||
		between(id, "%(", ")s") || between(id, "{", "}") && !strings.ContainsAny(id, "0123456789")
}
