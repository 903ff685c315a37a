package bench

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func BenchmarkVerify(b *testing.B) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // so that the collector has no core to itself
	issuer := NewIssuer("other.test", "")
	texts := signedClaims(b, issuer, 10_000)
	var messages, sigs [][]byte
	for _, text := range texts {
		messages = append(messages, Must(claim.Parse(text))(b).Canonical())
		sigs = append(sigs, ed25519.Sign(issuer.Private, messages[len(sigs)]))
	}
	each := func(valid func(i int) bool) func() rate {
		return func() rate {
			return rate{perSecond: float64(len(texts)) / timed(func() {
				for i := range texts {
					if !valid(i) {
						b.Fatal("rejected")
					}
				}
			}).Seconds()}
		}
	}
	resolver := StartResolver(b, "_mir-key.other.test. 3600 TXT "+issuer.Key.Public.TXT())
	v, ctx := verifier.New(verifier.Options{Source: &verifier.Discovery{Resolvers: []string{resolver.Addr}}}), b.Context()
	against(b, "JSON to verdict, hot key, one core",
		each(func(i int) bool { return ed25519.Verify(issuer.Key.Public[:], messages[i], sigs[i]) }),
		each(func(i int) bool { return v.Verify(ctx, texts[i]).Accepted() }))
}

func BenchmarkVerifyCommand(b *testing.B) {
	const lines, distinct = 1_000_000, 50_000
	d, issuer := newDaemon(b, "", 0, ""), NewIssuer("other.test", "")
	texts := signedClaims(b, issuer, distinct)
	texts[distinct-1] = []byte("{}") // marks the order of the output
	block := append(bytes.Join(texts, []byte("\n")), '\n')
	file := Must(os.Create(filepath.Join(d.dir, "claims.jsonl")))(b)
	for range lines / distinct {
		Must(file.Write(block))(b)
	}
	OK(b, file.Close())

	command := d.command("verify", "--json", "--domain", issuer.Domain, "--keys", WriteFile(b, d.dir, "mir.json", Document(issuer)), file.Name())
	output, started := bufio.NewScanner(Must(command.StdoutPipe())(b)), time.Now()
	OK(b, command.Start())
	line, peak := 0, 0.0
	for output.Scan() {
		line++
		if bytes.Contains(output.Bytes(), []byte("REJECT")) != (line%distinct == 0) {
			b.Fatalf("line %d: %s", line, output.Text())
		}
		if line%10_000 == 0 {
			peak = max(peak, megabytes(command.Process.Pid, "VmHWM"))
		}
	}
	Fails(b, command.Wait(), "exit status 1")
	Equal(b, "verdicts", line, lines)
	elapsed, busy := time.Since(started), command.ProcessState.UserTime()+command.ProcessState.SystemTime()
	show(b, "a million lines, in input order", "%v; %.1f of %d cores; %.0f MB", elapsed.Round(time.Millisecond), busy.Seconds()/elapsed.Seconds(), runtime.NumCPU(), peak)
}
