package e2e

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var screenshots = flag.String("screenshots", "", "save the web page's screenshots in this folder")

type browser struct {
	*testing.T
	ctx context.Context
}

func startBrowser(t *testing.T) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(need.Program(t, "chromium")),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.DisableGPU, chromedp.WSURLReadTimeout(time.Minute))
	if os.Geteuid() == 0 { // Chromium will not start as root otherwise
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return browser{t, ctx}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	OK(b, chromedp.Do(b.ctx, steps...))
}

func (b browser) eval(expression string) string {
	b.Helper()
	return Must(chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")")))(b)
}

// inspect checks the page on a phone and a desktop, in light and dark.
func (b browser) inspect(name string, parts ...string) {
	b.Helper()
	Contains(b, b.eval("document.body.innerText"), parts...)
	Equal(b, name+": elements from hostile text", b.eval(`document.querySelectorAll("script, img, iframe, [onload], [onerror]").length`), "0")
	Equal(b, name+": files from elsewhere", b.eval(`performance.getEntriesByType("resource").filter(r => !r.name.startsWith(location.origin)).length`), "0")
	backgrounds := map[string]bool{}
	for _, width := range []int64{360, 1000} {
		for _, scheme := range []string{"light", "dark"} {
			b.do(chromedp.EmulateViewport(width, 640))
			Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}}))(b)
			Equal(b, fmt.Sprint(name, " scrolls sideways at ", width), b.eval("document.documentElement.scrollWidth > innerWidth"), "false")
			if backgrounds[b.eval("getComputedStyle(document.body).backgroundColor")] = true; *screenshots != "" {
				WriteFile(b, *screenshots, fmt.Sprintf("%s-%d-%s.png", name, width, scheme), Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))(b))
			}
		}
	}
	Equal(b, name+": colour schemes", len(backgrounds), 2)
}

// withPast gives a new installation keys that expired long ago, for the timeline.
func (i *install) withPast() *install {
	var past []Issuer
	for n := 1; n <= 3; n++ {
		issuer := NewIssuer(i.domain, fmt.Sprint(n))
		issuer.Key.Created, issuer.Key.Expires = time.Now().AddDate(0, 0, -90*n-110), time.Now().AddDate(0, 0, -90*n+77)
		past = append(past, issuer)
	}
	current := NewIssuer(i.domain, "current")
	current.Key.Created = time.Now().AddDate(0, 0, -110)
	i.exits(0, string(Document(append(past, current)...)), "keys", "import", "-")
	i.exits(0, hex.EncodeToString(current.Private.Seed()), "keys", "import", "-")
	return i
}

func TestThePageInABrowser(t *testing.T) {
	if testing.Short() {
		t.Skip("skipped: -short")
	}
	t.Parallel()
	b, i := startBrowser(t), newInstall(t, settings{}).withPast().serve()
	const hostile = `</pre></textarea><script>document.title='owned'</script><img src=x onerror=alert(1)>`
	i.signMany(26)
	signed := i.sign(eventWith(fmt.Sprintf(`"metadata":{%q:%[1]q,"bidi":"a\u202eb","long":%q}`, hostile, strings.Repeat("W", 300)))).want(201).record()
	for _, claimType := range []string{"account.verified", "review.submitted", "transaction.fulfilled"} {
		i.sign(`{"type":"` + claimType + `","userId":7}`).want(201)
	}
	Contains(t, i.get("/").header.Get("Content-Security-Policy"), "default-src 'none'")

	// From here on, only the keyboard is used.
	search := func(text, result string) {
		b.do(chromedp.Navigate(i.url()), chromedp.KeyEvent(kb.Tab+kb.Tab+text+kb.Enter), chromedp.WaitVisible(result))
	}
	b.do(chromedp.Navigate(i.url()))
	b.inspect("home", "Look up a claim")
	search(" SHOP.test", ".timeline")
	b.inspect("domain", "30 claims", "expired", "published", "Older claims")
	Equal(t, "drawn keys", b.eval(`[...document.querySelectorAll("rect.life")].filter(r => r.getBoundingClientRect().width > 2).length`), "6")
	search(signed.parsed(t).Subject(), "#claims")
	b.inspect("subject", "27 claims")
	b.do(chromedp.KeyEvent(strings.Repeat(kb.Tab, 4)+kb.Enter), chromedp.WaitVisible("#metadata"))
	b.inspect("claim", hostile, `a\u202eb`, "still publishes", "entry 27", "does not mean that the claim is true")
	search(hostile, "[role=alert]")
	b.inspect("problem", "not a subject")

	for name, c := range map[string][2]string{
		"accepted": {string(signed.Claim), "does not mean that the claim is true"},
		"rejected": {strings.Replace(string(signed.Claim), "WW", "VV", 1), "was altered"},
	} {
		b.do(chromedp.Navigate(i.url()))
		b.eval(fmt.Sprintf(`document.querySelector("textarea").value = %s`, Must(json.Marshal(c[0]))(t))) // pasting
		b.do(chromedp.KeyEvent(strings.Repeat(kb.Tab, 5)+kb.Enter), chromedp.WaitVisible("#verdict"))
		b.inspect(name, c[1])
	}
}
