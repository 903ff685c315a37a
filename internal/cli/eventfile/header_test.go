package eventfile

import "testing"

func TestAnUnknownColumnGetsTheHintThatAMemberGets(t *testing.T) {
	const unknown = "stopped: line 1: unknown column "
	check(t, Options{}, map[string]string{
		"type,userId,created_at\n": unknown + `"created_at" (column 3); did you mean "timestamp"?`,
		"type,userId,Date\n":       unknown + `"Date" (column 3); did you mean "timestamp"?`,
		"event,user_id,date\n":     unknown + `"event" (column 1); did you mean "type"?`,
		"tpye,userId\n":            unknown + `"tpye" (column 1); did you mean "type"?`,
		"type,userId,project\n":    unknown + `"project" (column 3); rename…`,
	})
}
