// Package bench measures the built program beside its baselines, on loopback. Each
// result is a ratio within one run. Start it with bench/run; docs/performance.md
// has the method and the current figures.
package bench
