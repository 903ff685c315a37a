// Package e2e tests the real program, in processes of its own, as its users meet it.
package e2e
