package e2e

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/varve-storage/varve/internal/testenv"
)

// pageTimeout is how long a page may take to show something, on a busy machine.
const pageTimeout = 20 * time.Second

// chromium is a headless browser that can reach nothing but loopback.
type chromium struct{ ctx context.Context }

// startChromium starts one that trusts the server with the certificate in a PEM file.
func startChromium(t *testing.T, certificateFile string) chromium {
	t.Helper()
	text, err := os.ReadFile(certificateFile)
	must(t, err)
	block, _ := pem.Decode(text)
	certificate, err := x509.ParseCertificate(block.Bytes)
	must(t, err)
	key := sha256.Sum256(certificate.RawSubjectPublicKeyInfo)
	testenv.Long(t)
	path, err := exec.LookPath("chromium")
	if err != nil {
		testenv.Unavailable(t, "%v; install Debian's chromium", err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), processTimeout)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.WindowSize(1280, 900), chromedp.DisableGPU,
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(key[:])),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
			cmd.SysProcAttr = &syscall.SysProcAttr{}
			dieWithParent(cmd.SysProcAttr)
		}))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	must(t, chromedp.Do(ctx, chromedp.Navigate("about:blank")))
	return chromium{ctx}
}

// tab is a page that is used as a person would, with the mouse and the keyboard.
type tab struct {
	t   *testing.T
	ctx context.Context

	mu                   sync.Mutex // guards the rest
	requests, complaints []string
	expected             []string
}

// open shows a server's dashboard in a new tab. The test fails if that asks another
// host for anything, or has an error or a warning in its console that was not expected.
func (c chromium) open(t *testing.T, s *server) *tab {
	t.Helper()
	b := c.newTab(t)
	origin := s.httpURL
	t.Cleanup(func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if len(b.requests) == 0 {
			t.Error("no request was seen")
		}
		for _, url := range b.requests {
			if !strings.HasPrefix(url, origin+"/") {
				t.Errorf("the page asked for %s", url)
			}
		}
		for _, complaint := range b.complaints {
			if !slices.ContainsFunc(b.expected, func(text string) bool { return strings.Contains(complaint, text) }) {
				t.Errorf("in the console: %s", complaint)
			}
		}
	})
	b.do(chromedp.Navigate(origin))
	return b
}

func (c chromium) newTab(t *testing.T) *tab {
	b := &tab{t: t}
	var cancel func()
	b.ctx, cancel = chromedp.NewContext(c.ctx, chromedp.WithListener(b.record))
	t.Cleanup(cancel)
	must(t, chromedp.Do(b.ctx)) // the first call's context is the tab's for life
	return b
}

func (b *tab) record(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		b.requests = append(b.requests, e.Request.URL)
	case *runtime.EventExceptionThrown:
		details, _ := json.Marshal(e.ExceptionDetails)
		b.complaints = append(b.complaints, string(details))
	case *runtime.EventConsoleAPICalled:
		b.complaints = append(b.complaints, fmt.Sprint("a call of console.", e.Type))
	case *log.EventEntryAdded:
		if e.Entry.Level == log.EntryLevelError || e.Entry.Level == log.EntryLevelWarning {
			b.complaints = append(b.complaints, e.Entry.Text+" at "+e.Entry.URL)
		}
	}
}

// expectComplaint waits for one, as the browser logs each request that is refused.
func (b *tab) expectComplaint(text string) {
	b.t.Helper()
	b.until("the console to say "+text, func() bool {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.expected = append(b.expected, text)
		return slices.ContainsFunc(b.complaints, func(complaint string) bool { return strings.Contains(complaint, text) })
	})
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, pageTimeout)
	defer cancel()
	must(b.t, chromedp.Do(ctx, steps...))
}

func (b *tab) until(what string, done func() bool) {
	b.t.Helper()
	for deadline := time.Now().Add(pageTimeout); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))
			b.mu.Lock()
			complaints := slices.Clone(b.complaints)
			b.mu.Unlock()
			b.t.Fatalf("waited in vain for %s; the console has %q, and the page:\n%s", what, complaints, text)
		}
	}
}

// await waits until a JavaScript expression is true. Its %s are args, as literals.
func (b *tab) await(format string, args ...any) {
	b.t.Helper()
	literals := make([]any, len(args))
	for i, arg := range args {
		literal, err := json.Marshal(arg)
		must(b.t, err)
		literals[i] = literal
	}
	expression := fmt.Sprintf(format, literals...)
	b.until(expression, func() bool { // an error may only mean that the page is loading
		ok, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+expression+")"))
		return ok && err == nil
	})
}

// see waits until a visible element has all the texts.
func (b *tab) see(selector string, texts ...string) {
	b.t.Helper()
	b.await(`[...document.querySelectorAll(%s)].some((e) => e.checkVisibility() && %s.every((text) => e.innerText.includes(text)))`,
		selector, append([]string{}, texts...))
}

func (b *tab) seeNo(selector string) {
	b.t.Helper()
	b.await(`![...document.querySelectorAll(%s)].some((e) => e.checkVisibility())`, selector)
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.see(selector)
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

// press types into whatever has the focus.
func (b *tab) press(keys string) {
	b.t.Helper()
	b.do(chromedp.KeyEvent(keys))
}

// submitKeys fills in the login form without the mouse.
func (b *tab) submitKeys(keys aws.Credentials) {
	b.t.Helper()
	b.await(`document.activeElement.id === "access-key"`)
	b.press(keys.AccessKeyID + kb.Tab + keys.SecretAccessKey + kb.Enter)
}

func (c chromium) logIn(t *testing.T, s *server, keys aws.Credentials) *tab {
	t.Helper()
	b := c.open(t, s)
	b.submitKeys(keys)
	b.see("h1", "Overview")
	return b
}

// labelled is the selector of the element that a screen reader calls so.
func labelled(label string) string { return fmt.Sprintf("[aria-label=%q]", label) }

// linkTo is the selector of a link to a view.
func linkTo(path string) string { return fmt.Sprintf("a[href=%q]", "#/"+path) }
