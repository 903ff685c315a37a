package doubt

import "time"

// EmptyTimestamp is the doubt about a timestamp that is given, and empty.
func EmptyTimestamp() Doubt {
	return unsetDate("timestamp is an empty string, so the claim is dated now; " +
		"send when the event happened, or leave the member out")
}

// Timestamp doubts an instant that is what some system makes of a date that was never set.
func Timestamp(t time.Time) Doubt {
	const fix = "; send when the event happened, or leave it out for now"
	t = t.UTC()
	year := t.Year()
	switch {
	case year > 2001:
		return Doubt{}
	case year < 1000:
		return unsetDate("timestamp is before the year 1000, as an unset date or a year of two digits is" + fix)
	case t.Sub(time.Unix(0, 0)).Abs() <= widestZone:
		return unsetDate("timestamp is the zero date of Unix, in some time zone" + fix)
	case year == 1970 && t.Month() == time.January:
		return unsetDate("timestamp is in January 1970, as when seconds are taken for milliseconds; " +
			"multiply the number by 1000 before making a date of it")
	}
	if system := zeroDateOf(t); system != "" {
		return unsetDate("timestamp is the zero date of " + system + ", in some time zone" + fix)
	}
	return Doubt{}
}

func unsetDate(message string) Doubt {
	return Doubt{Code: UnsetDate, Member: "timestamp", Message: message}
}

// widestZone includes the local mean times that zone databases apply to old dates.
const widestZone = 16 * time.Hour

// zeroDateOf names the system whose zero date t is, or returns "". Around a date that real
// events may have, only midnight in an inhabited zone counts.
func zeroDateOf(t time.Time) string {
	for _, zero := range [...]struct {
		year   int
		month  time.Month
		day    int
		system string
	}{
		{1000, time.January, 1, "MySQL"},
		{1582, time.October, 15, "UUIDs and SPSS"},
		{1601, time.January, 1, "Windows"},
		{1753, time.January, 1, "SQL Server"},
		{1840, time.December, 31, "MUMPS"},
		{1858, time.November, 17, "VMS"},
		{1899, time.November, 30, "MySQL as JavaScript reads it"},
		{1899, time.December, 30, "spreadsheets"},
		{1899, time.December, 31, "spreadsheets"},
		{1900, time.January, 1, "SQL Server, Excel and NTP"},
		{1901, time.December, 14, "32-bit Unix"},
		{1904, time.January, 1, "Excel for Mac"},
		{1960, time.January, 1, "SAS and Stata"},
		{1980, time.January, 1, "DOS and ZIP"},
		{1980, time.January, 6, "GPS"},
		{2001, time.January, 1, "Cocoa"},
	} {
		shift := t.Sub(time.Date(zero.year, zero.month, zero.day, 0, 0, 0, 0, time.UTC))
		if shift.Abs() <= widestZone && (zero.year < 1950 || isZoneOffset(-shift)) {
			return zero.system
		}
	}
	return ""
}

func isZoneOffset(offset time.Duration) bool {
	const hour = 60
	if offset%time.Hour == 0 {
		return -11*time.Hour <= offset && offset <= 14*time.Hour
	}
	switch offset.Minutes() {
	case -3*hour - 30, 3*hour + 30, 4*hour + 30, 5*hour + 30, 5*hour + 45, 6*hour + 30, 9*hour + 30, 10*hour + 30:
		return true
	}
	return false
}
