// Package internet tests the real program on a private internet: a signed root and top-level zone,
// authorities on BIND and Knot, resolvers on Unbound and BIND, and sites on nginx and Caddy.
//
// The tests run in namespaces of their own, where there is only loopback. So ports 53 and 443 are free,
// no packet can leave, and no server outlives the run. That takes root, on Linux.
//
// One test of each kind of fault runs by default, and all of them with FULL_TESTS=true.
//
// Each test has a domain of its own. The issuer's packets come from 127.0.0.1 and a resolver's from
// its own address, which is how a server tells the inside from the outside. A stranger is
// "mir-keyd verify" with other settings and another resolver.
package internet
