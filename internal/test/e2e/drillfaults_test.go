package e2e

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// clientTries is how often the daemon's S3 client sends a request before it gives up.
const clientTries = 3

// mishap is one way in which a write to one kind of object fails.
type mishap struct {
	method, kind string
	fault        S3Fault
	// lasting is set if it outlasts the client's tries.
	lasting bool
}

func (m mishap) String() string {
	way := map[S3Fault]string{S3Lost: "lost", S3AppliedButFailed: "applied but failed"}[m.fault]
	return fmt.Sprintf("%s %s, %s (lasting: %t)", m.method, m.kind, way, m.lasting)
}

// chainsForEveryMishap is how many chains it takes until each mishap has been a lasting one. Those cost seconds.
const chainsForEveryMishap = 6

// owedMishaps returns those that a chain must meet: each write to each kind of object, failed both ways.
func owedMishaps(chain int) (owed []mishap) {
	for _, kind := range []string{"marker", "head", "state", "segment", "fence"} {
		for _, method := range []string{http.MethodPut, http.MethodDelete} {
			if kind == "marker" && method == http.MethodDelete { // it is there for good
				continue
			}
			for _, fault := range []S3Fault{S3Lost, S3AppliedButFailed} {
				lasting := (len(owed)+chain)%chainsForEveryMishap == 0
				owed = append(owed, mishap{method: method, kind: kind, fault: fault, lasting: lasting})
			}
		}
	}
	return owed
}

// flakyStore fails uploads and deletions: first in the ways that are owed, and then at random.
type flakyStore struct {
	mu     sync.Mutex
	random *rand.Rand
	owed   []mishap
	// brief and lasting count the mishaps so far.
	brief, lasting int
	// repeats are the faults that await further tries of a request.
	repeats map[string][]S3Fault
	fences  map[string]bool
}

func makeFlaky(s3 *S3, seed uint64, chain int) *flakyStore {
	f := &flakyStore{
		random:  rand.New(rand.NewPCG(seed, uint64(chain))),
		owed:    owedMishaps(chain),
		repeats: map[string][]S3Fault{},
		fences:  map[string]bool{},
	}
	s3.SetHook(f.decide)
	return f
}

func (f *flakyStore) decide(r *http.Request) S3Fault {
	if r.Method != http.MethodPut && r.Method != http.MethodDelete {
		return S3Works
	}
	body, err := io.ReadAll(r.Body)
	if err != nil { // its sender was killed
		return S3Lost
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	name := path.Base(r.URL.Path)
	request := r.Method + " " + name

	f.mu.Lock()
	defer f.mu.Unlock()
	if r.Method == http.MethodPut {
		f.fences[name] = bytes.Contains(body, []byte(`"fence":true`))
	}
	if waiting := f.repeats[request]; len(waiting) > 0 {
		f.repeats[request] = waiting[1:]
		return waiting[0]
	}
	m := f.draw(r.Method, f.kindOf(name))
	switch {
	case m.lasting:
		f.lasting++
		f.repeats[request] = slices.Repeat([]S3Fault{m.fault}, clientTries-1)
	case m.fault != S3Works:
		f.brief++
	}
	return m.fault
}

func (f *flakyStore) kindOf(name string) string {
	prefix, _, _ := strings.Cut(name, "-")
	if f.fences[name] {
		return "fence"
	}
	return map[string]string{"mir": "marker", "head": "head", "state": "state", "claims": "segment"}[prefix]
}

func (f *flakyStore) draw(method, kind string) mishap {
	if at := slices.IndexFunc(f.owed, func(m mishap) bool { return m.method == method && m.kind == kind }); at >= 0 {
		m := f.owed[at]
		f.owed = slices.Delete(f.owed, at, at+1)
		return m
	}
	oneIn := 15
	if kind == "head" { // there is one for every few claims
		oneIn = 60
	}
	if f.random.IntN(oneIn) > 0 {
		return mishap{}
	}
	fault := []S3Fault{S3Lost, S3AppliedButFailed}[f.random.IntN(2)]
	return mishap{method: method, kind: kind, fault: fault, lasting: f.random.IntN(8) == 0}
}

// outcome returns the mishaps that are still owed, and how many have happened.
func (f *flakyStore) outcome() (owed []mishap, brief, lasting int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.owed), f.brief, f.lasting
}
