package bench

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var (
	restoreSize   = flag.Int("restore-claims", 1_000_000, "how many claims are restored from a replica")
	requestWindow = flag.Duration("request-window", time.Minute, "how long the requests to S3 are counted")
)

// addReplica takes lines that name the place, and returns the path of an identity that opens it.
func (d *daemon) addReplica(place, ack string) string {
	identity := Must(age.GenerateX25519Identity())(d.b)
	settings := Must(os.ReadFile(filepath.Join(d.dir, "mir-keyd.toml")))(d.b)
	settings = fmt.Appendf(settings, "[[replica]]\n%srecipients = [%q]\nack = %q\n", place, identity.Recipient(), ack)
	WriteFile(d.b, d.dir, "mir-keyd.toml", settings)
	return WriteFile(d.b, d.dir, "identity", identity.String())
}

func folderAt(dir string) string { return fmt.Sprintf("url = %q\n", "file://"+dir) }

// awaitReplica returns once the replica has every claim. It gives up only if that makes no progress.
func (d *daemon) awaitReplica() {
	var status struct{ Replicas []replica.Status }
	var answer bytes.Buffer
	for held := int64(-1); held < 0 || status.Replicas[0].Behind > 0; held = status.Replicas[0].Claims {
		d.process.Await(d.b, "the replica catches up", func() bool {
			OK(d.b, fetch("http://"+d.local+"/v1/status", d.token, nil, &answer))
			OK(d.b, json.Unmarshal(answer.Bytes(), &status))
			return status.Replicas[0].Claims > held
		})
	}
}

func BenchmarkReplicaSigning(b *testing.B) {
	loads := []struct {
		name string
		run  func(*daemon) rate
	}{
		{"64 connections", (*daemon).signSingly},
		{"batches", func(d *daemon) rate { return rate{perSecond: d.signBatches()} }},
	}
	for _, ack := range []string{config.AckLocal, config.AckReplica} {
		for _, load := range loads {
			plain, replicated := newDaemon(b, "", 1, ""), newDaemon(b, "", 1, "")
			replicated.addReplica(folderAt(b.TempDir()), ack)
			plain.start()
			replicated.start()
			var lags []time.Duration
			withReplica := func() rate {
				got := load.run(replicated)
				lags = append(lags, timed(replicated.awaitReplica)) // or it would slow the baseline
				return got
			}
			without := func() rate { return load.run(plain) }
			against(b, fmt.Sprintf("ack = %q, %s", ack, load.name), without, withReplica)
			show(b, "  caught up after the load in", "%v", median(lags).Round(time.Millisecond))
			show(b, "  memory, peak", "%.0f MB against %.0f", replicated.megabytes("VmHWM"), plain.megabytes("VmHWM"))
			plain.process.Stop(syscall.SIGTERM)
			replicated.process.Stop(syscall.SIGTERM)
		}
	}
}

func BenchmarkReplicaRestore(b *testing.B) {
	old, folder := grow(b, "", *restoreSize), b.TempDir()
	old.process.Stop(syscall.SIGTERM)
	identity := old.addReplica(folderAt(folder), config.AckLocal)
	old.start()
	old.awaitReplica()
	old.process.Stop(syscall.SIGTERM)

	var peak float64
	elapsed := repeated(*rounds, func() time.Duration {
		command := old.command("restore", "--json", "--replica", "file://"+folder, "--identity", identity)
		command.Dir = b.TempDir()
		defer os.RemoveAll(command.Dir)
		output, took, used := watch(b, command)
		peak = max(peak, used)

		var restored struct{ Claims int }
		OK(b, json.Unmarshal(output, &restored))
		Equal(b, "claims restored", restored.Claims, *restoreSize)
		return took
	})
	perSecond := float64(*restoreSize) / elapsed.Seconds()
	show(b, "restore --replica", "%.0f claims/s; %d in %v", perSecond, *restoreSize, elapsed.Round(time.Millisecond))
	show(b, "memory, peak", "%.0f MB", peak)
}

func BenchmarkReplicaRequests(b *testing.B) {
	for _, ack := range []string{config.AckLocal, config.AckReplica} {
		s3 := StartS3(b)
		var listings atomic.Int64 // they are GETs, but cost as much as a PUT
		s3.SetHook(func(r *http.Request) S3Fault {
			if r.URL.Query().Has("list-type") {
				listings.Add(1)
			}
			return S3Works
		})
		d := newDaemon(b, "", 1, "")
		d.addReplica(s3.TOML("bench"), ack)
		d.start()
		time.Sleep(*duration) // for what a start brings

		before := s3.Counts()
		listings.Store(0)
		seconds := int(requestWindow.Seconds())
		var answer bytes.Buffer
		tick := time.Tick(time.Second)
		for range seconds {
			OK(b, fetch("http://"+d.local+"/v1/sign", d.token, fmt.Appendf(nil, eventFormat, rand.Int64()), &answer))
			<-tick
		}
		after := s3.Counts()
		showCount := func(what string, count int) {
			show(b, fmt.Sprintf("ack = %q, %s", ack, what), "%d in %ds; %d a day", count, seconds, count*86400/seconds)
		}
		for _, method := range []string{http.MethodPut, http.MethodDelete, http.MethodHead, http.MethodGet} {
			showCount(method, after[method]-before[method])
		}
		showCount("listings among the GETs", int(listings.Load()))
		d.process.Stop(syscall.SIGTERM)
	}
}
