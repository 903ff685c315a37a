package pii

import (
	"bytes"
	"net/netip"
	"unicode"
)

// Label is what a member's name says about its value.
type Label int

// Unlabelled is the label of a name that says nothing personal.
const Unlabelled Label = 0

const (
	phoneLabel Label = iota + 1
	emailLabel
	documentLabel
	birthLabel
	nameLabel
	addressLabel
	accountLabel
	ipLabel
)

// LabelOf goes by a name's last words, in any style: "customerPhone" and "PHONE_NO" name a phone
// number, "phoneModel" and "microphone" do not. A name such as "value" keeps its parent's label.
func LabelOf(name []byte, parent Label) Label {
	const longest = 64
	name = name[max(0, len(name)-longest):]
	letters := make([]byte, 0, longest)
	wordStarts := make([]uint8, 0, longest)
	for i, c := range name {
		if !isLetter(c) {
			continue
		}
		if startsWord(name, i) {
			wordStarts = append(wordStarts, uint8(len(letters)))
		}
		letters = append(letters, c|0x20)
	}

	switch string(letters) {
	case "value", "number", "raw", "formatted", "national", "primary", "home", "work", "line", "date":
		return parent
	case "ip", "ipaddress": // with more words before it, it may be a server's
		return ipLabel
	}
	for _, start := range wordStarts {
		words := letters[start:]
		for _, ending := range [...]string{"", "s", "number", "numbers", "num", "no", "nr"} {
			stem, found := bytes.CutSuffix(words, []byte(ending))
			if !found {
				continue
			}
			if label := labelOfWords(stem); label != Unlabelled {
				return label
			}
		}
	}
	return Unlabelled
}

func startsWord(name []byte, i int) bool {
	if i == 0 || !isLetter(name[i-1]) {
		return true
	}
	endsAcronym := i+1 < len(name) && isLetter(name[i+1]) && !isUpper(name[i+1])
	return isUpper(name[i]) && (!isUpper(name[i-1]) || endsAcronym)
}

func labelOfWords(words []byte) Label {
	switch string(words) {
	case "phone", "telephone", "tel", "telefon", "telefono", "mobile", "cell", "cellphone", "mobilephone",
		"homephone", "workphone", "fax", "msisdn", "whatsapp", "contactnumber":
		return phoneLabel
	case "email", "mail", "emailaddress":
		return emailLabel
	case "ssn", "socialsecurity", "passport", "nationalid", "nationalinsurance", "taxid", "driverslicense",
		"driverlicense", "drivinglicence":
		return documentLabel
	case "dob", "dateofbirth", "birthdate", "birthday", "born", "bornon":
		return birthLabel
	case "firstname", "lastname", "surname", "givenname", "familyname", "middlename", "maidenname", "fullname",
		"customername", "legalname", "cardholder", "cardholdername":
		return nameLabel
	case "address", "street", "streetaddress", "addressline":
		return addressLabel
	case "iban", "cardnumber", "creditcard", "ccnumber", "pan", "bankaccount":
		return accountLabel
	case "clientip", "userip", "customerip", "remoteip", "remoteaddr", "clientipaddress", "useripaddress",
		"forwardedfor", "realip", "connectingip":
		return ipLabel
	}
	return Unlabelled
}

// Kind names the personal data in a string or number under this label, or returns "".
// The name alone is not enough: the value must be one that such data could have, so
// that "email": "bounced", a hash, or the last four digits of a card pass.
func (l Label) Kind(value []byte) string {
	if l == Unlabelled {
		return ""
	}
	count := digits(value)
	letters := countLetters(value)
	kind := ""
	fits := false
	switch l {
	case phoneLabel:
		kind = "a phone number"
		fits = 7 <= count && letters <= len("ext") && !isDateOrTime(value)
	case emailLabel:
		kind = "an e-mail address"
		fits = hasAt(value) && !bytes.Contains(value, []byte("**"))
	case documentLabel:
		kind = "the number of an identity document"
		fits = 6 <= count && count+letters <= 20 && !isDateOrTime(value)
	case birthLabel:
		kind = "a date of birth"
		fits = isDateOrTime(value) || count >= 5 && letters <= len("September")
	case nameLabel:
		kind = "a person's name"
		fits = letters >= 2 && count == 0 && !bytes.ContainsAny(value, "/*_[<")
	case addressLabel:
		kind = "a postal address"
		fits = count > 0 && letters >= 4 && bytes.ContainsRune(value, ' ')
	case accountLabel:
		kind = "a card or account number"
		fits = 12 <= count && count+letters <= 34 && letters <= 8
	case ipLabel:
		kind = "an IP address"
		client, _, _ := bytes.Cut(value, []byte(",")) // proxies append their own
		fits = isPublicAddress(client)
	}
	if !fits {
		return ""
	}
	return kind
}

func isPublicAddress(value []byte) bool {
	address, err := netip.ParseAddr(string(value))
	if err != nil {
		withPort, _ := netip.ParseAddrPort(string(value))
		address = withPort.Addr()
	}
	return address.IsGlobalUnicast() && !address.IsPrivate()
}

func countLetters(value []byte) (n int) {
	for _, r := range string(value) {
		if unicode.IsLetter(r) {
			n++
		}
	}
	return n
}

func isDateOrTime(value []byte) bool {
	const date = len("2026-02-16")
	return len(value) >= date && value[4] == '-' && value[7] == '-' && digits(value[:date]) == 8 &&
		(len(value) == date || !isDigit(value[date]))
}

// hasAt also knows the ways in which people hide an address from robots.
func hasAt(value []byte) bool {
	has := func(part string) bool { return bytes.Contains(value, []byte(part)) }
	spelt := (has(" at ") || has(" AT ")) && (has(".") || has(" dot ") || has(" DOT "))
	return bytes.IndexByte(value, '@') > 0 || has("[at]") || has("(at)") || spelt
}
