package route53

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/miekg/dns"
)

// Route 53 writes each unusual character of a name as three octal digits, where zone files use decimal ones.
var (
	octalEscape = regexp.MustCompile(`\\[0-3][0-7]{2}`)
	unusual     = regexp.MustCompile(`\\\d{3}|\\.|[^\w.-]`)
)

// toOctal spells a name from a zone file as Route 53 does.
func toOctal(name string) string {
	return unusual.ReplaceAllStringFunc(name, func(written string) string {
		code := int(written[len(written)-1])
		if len(written) == len(`\000`) {
			code, _ = strconv.Atoi(written[1:])
		}
		return fmt.Sprintf(`\%03o`, code)
	})
}

// fromOctal spells a name from Route 53 as a zone file may.
func fromOctal(name *string) string {
	return octalEscape.ReplaceAllStringFunc(aws.ToString(name), func(written string) string {
		code, _ := strconv.ParseUint(written[1:], 8, 8)
		if plain := string(rune(code)); plain != "." && !unusual.MatchString(plain) {
			return plain
		}
		return fmt.Sprintf(`\%03d`, code)
	})
}

// sameName reports whether a name from Route 53 is ours, which ends in a dot.
func sameName(theirs *string, ours string) bool {
	return strings.EqualFold(toOctal(dns.Fqdn(fromOctal(theirs))), toOctal(ours))
}
