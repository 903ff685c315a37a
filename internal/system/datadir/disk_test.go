package datadir

import "testing"

func TestADiskIsLowOnlyByShareAndAmountTogether(t *testing.T) {
	for name, test := range map[string]struct {
		disk Disk
		low  bool
	}{
		"small and nearly empty":  {Disk{Size: 6 << 20, Free: 5 << 20, inodes: 50, freeInodes: 40}, false},
		"small and nearly full":   {Disk{Size: 6 << 20, Free: 1 << 20}, true},
		"large, gigabytes left":   {Disk{Size: 1 << 40, Free: 2 << 30, inodes: 1e8, freeInodes: 1e5}, false},
		"large, megabytes left":   {Disk{Size: 1 << 40, Free: 500 << 20}, true},
		"large, few inodes left":  {Disk{Size: 1 << 40, Free: 1 << 39, inodes: 1e8, freeInodes: 500}, true},
		"without limits to state": {Disk{}, false},
	} {
		if got := test.disk.Problem() + test.disk.Warning(); (got != "") != test.low {
			t.Errorf("%s: got %q", name, got)
		}
	}
}
