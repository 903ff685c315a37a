package e2e

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// A limit on file size fails writes as a full disk does, and needs no privilege.
func TestAFullDiskGives503AndServiceResumes(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	limit := func(bytes uint64) {
		OK(t, unix.Prlimit(i.process.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
	}
	load := startLoad(t, i)
	load.more(50)
	limit(64 << 10)
	Eventually(t, "signing fails", func() bool { return i.sign(event).status == 503 })
	i.callLocal("GET", "/readyz", "").want(503)
	i.get("/v1/claims?domain=shop.test").want(200)
	limit(unix.RLIM_INFINITY)
	load.more(50)
	i.callLocal("GET", "/readyz", "").want(200)
	load.stop()
	for _, failure := range load.failures {
		failure.want(503, "STORAGE_UNAVAILABLE")
	}
	i.kill()
	load.allIn(i.serve())
	auditLog(t, i, load.acknowledged)
}

// onSmallDisk returns an installation whose data folder is a disk of 16 MiB and 100 inodes.
func onSmallDisk(t *testing.T) (i *install, disk string) {
	needRoot(t)
	i = newInstall(t, settings{})
	disk = i.path("mir-keyd-data")
	OK(t, os.Mkdir(disk, 0o700))
	if unix.Mount("small", disk, "tmpfs", 0, "size=16m,nr_inodes=100") != nil {
		lacks(t, "the right to mount")
	}
	t.Cleanup(func() { OK(t, unix.Unmount(disk, unix.MNT_DETACH)) })
	return i, disk
}

func TestStatusNamesAFullDisk(t *testing.T) {
	t.Parallel()
	i, disk := onSmallDisk(t)
	filler := filepath.Join(disk, "filler")
	fill := func(mebibytes int) { _ = os.WriteFile(filler, make([]byte, mebibytes<<20), 0o600) }
	i.serve().ok("status")
	i.callLocal("GET", "/metrics", "").want(200, "mir_disk_low 0", "mir_disk_free_bytes")

	fill(13)
	Contains(t, i.exits(1, "", "status"), "warning: the disk under "+disk+" is nearly full")
	i.callLocal("GET", "/metrics", "").want(200, "mir_disk_low 1")
	i.sign(event).want(201)

	fill(16)
	Contains(t, i.exits(1, "", "status"), disk+" is full")
	Contains(t, i.exits(1, "", "status", "--json"), `"ok":false`, disk+" is full")
	i.callLocal("GET", "/metrics", "").want(200, "mir_disk_low 1")

	fill(0)
	i.ok("status")
	i.process.Stop(unix.SIGTERM)
	fill(16)
	Contains(t, i.exits(1, "", "status"), disk+" is full")
}

func TestStatusNamesALackOfInodesAndAReadOnlyDisk(t *testing.T) {
	t.Parallel()
	i, disk := onSmallDisk(t)
	i.ok("keys", "list")
	many := filepath.Join(disk, "many")
	for n := range 100 {
		_ = os.MkdirAll(filepath.Join(many, strconv.Itoa(n)), 0o700) // the last ones fail
	}
	Contains(t, i.exits(1, "", "status"), "no inodes left")
	OK(t, os.RemoveAll(many))

	OK(t, unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	Contains(t, i.exits(1, "", "status"), disk+" is on a read-only file system")
}
