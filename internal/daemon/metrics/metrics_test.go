package metrics

import (
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/publisher"
)

func TestAChannelIsNearlyFullOnceStatusWarnsOfIt(t *testing.T) {
	line := []string{"rotation stops after 9 more"}
	for name, test := range map[string]struct {
		status publisher.Status
		want   float64
	}{
		"a note":    {publisher.Status{Notes: line, Warnings: []string{"something else"}}, 0},
		"a warning": {publisher.Status{Warnings: line}, 1},
		"a problem": {publisher.Status{Problems: line}, 1},
	} {
		test.status.Room = []publisher.Room{{Channel: "dns", Rotations: 9, Message: line[0]}}
		all := prometheus.NewRegistry()
		all.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { collectRoom(out, test.status) }))
		values := map[string]float64{}
		for _, family := range Must(all.Gather())(t) {
			values[strings.TrimPrefix(family.GetName(), "channel_")] = family.GetMetric()[0].GetGauge().GetValue()
		}
		Equal(t, name, values["nearly_full"], test.want)
		Equal(t, "rotations", values["rotations_left"], 9)
	}
}
