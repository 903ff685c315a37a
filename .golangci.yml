version: "2"

run:
  tests: true
  build-tags: [installed, compat]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errname
    - errorlint
    - gocritic
    - gocyclo
    - intrange
    - nolintlint
    - revive
    - unconvert
    - unparam
    - wastedassign
  settings:
    depguard:
      # One rule a layer, lowest first. Each lists all of this module that its layer may import.
      rules:
        base: # formats and plumbing
          list-mode: lax
          files:
            - "${base-path}/claim/**"
            - "${base-path}/internal/text/**"
            - "${base-path}/internal/system/**"
            - "${base-path}/internal/protocol/**"
            - "${base-path}/internal/dnsquery/**"
            - "${base-path}/internal/dnsserver/**"
            - "!$test"
          deny:
            - pkg: github.com/mir-keyd/mir-keyd/
              desc: it belongs to a higher layer; see docs/architecture.md
          allow:
            - github.com/mir-keyd/mir-keyd/claim$
            - github.com/mir-keyd/mir-keyd/internal/text/
            - github.com/mir-keyd/mir-keyd/internal/system/
            - github.com/mir-keyd/mir-keyd/internal/protocol/
            - github.com/mir-keyd/mir-keyd/internal/dnsquery
            - github.com/mir-keyd/mir-keyd/internal/dnsserver
        libraries: # usable without an installation
          list-mode: lax
          files:
            - "${base-path}/verifier/**"
            - "${base-path}/client/**"
            - "${base-path}/dnsprovider/**"
            - "!$test"
          deny:
            - pkg: github.com/mir-keyd/mir-keyd/
              desc: it belongs to a higher layer; see docs/architecture.md
          allow:
            - github.com/mir-keyd/mir-keyd/claim$
            - github.com/mir-keyd/mir-keyd/internal/text/
            - github.com/mir-keyd/mir-keyd/internal/system/
            - github.com/mir-keyd/mir-keyd/internal/protocol/
            - github.com/mir-keyd/mir-keyd/internal/dnsquery
            - github.com/mir-keyd/mir-keyd/internal/dnsserver
            - github.com/mir-keyd/mir-keyd/verifier
            - github.com/mir-keyd/mir-keyd/client
            - github.com/mir-keyd/mir-keyd/dnsprovider
        foundation: # settings and storage
          list-mode: lax
          files:
            - "${base-path}/internal/config/**"
            - "${base-path}/internal/database/**"
            - "${base-path}/internal/vault/**"
            - "${base-path}/internal/httpapi/**"
            - "${base-path}/internal/token/**"
            - "${base-path}/internal/claimtype/**"
            - "${base-path}/internal/aside/**"
            - "${base-path}/internal/audit/**"
            - "${base-path}/internal/trail/**"
            - "${base-path}/internal/runs/**"
            - "!$test"
          deny:
            - pkg: github.com/mir-keyd/mir-keyd/
              desc: it belongs to a higher layer; see docs/architecture.md
          allow:
            - github.com/mir-keyd/mir-keyd/claim$
            - github.com/mir-keyd/mir-keyd/internal/text/
            - github.com/mir-keyd/mir-keyd/internal/system/
            - github.com/mir-keyd/mir-keyd/internal/protocol/
            - github.com/mir-keyd/mir-keyd/internal/dnsquery
            - github.com/mir-keyd/mir-keyd/internal/dnsserver
            - github.com/mir-keyd/mir-keyd/verifier
            - github.com/mir-keyd/mir-keyd/client
            - github.com/mir-keyd/mir-keyd/dnsprovider
            - github.com/mir-keyd/mir-keyd/internal/config
            - github.com/mir-keyd/mir-keyd/internal/database
            - github.com/mir-keyd/mir-keyd/internal/vault
            - github.com/mir-keyd/mir-keyd/internal/httpapi
            - github.com/mir-keyd/mir-keyd/internal/token
            - github.com/mir-keyd/mir-keyd/internal/claimtype
            - github.com/mir-keyd/mir-keyd/internal/aside
            - github.com/mir-keyd/mir-keyd/internal/audit
            - github.com/mir-keyd/mir-keyd/internal/trail
            - github.com/mir-keyd/mir-keyd/internal/runs
        core: # readable without any feature
          list-mode: lax
          files:
            - "${base-path}/keystore/**"
            - "${base-path}/registry/**"
            - "${base-path}/publisher/**"
            - "${base-path}/signer/**"
            - "!$test"
          deny:
            - pkg: github.com/mir-keyd/mir-keyd/
              desc: it belongs to a higher layer; see docs/architecture.md
          allow:
            - github.com/mir-keyd/mir-keyd/claim$
            - github.com/mir-keyd/mir-keyd/internal/text/
            - github.com/mir-keyd/mir-keyd/internal/system/
            - github.com/mir-keyd/mir-keyd/internal/protocol/
            - github.com/mir-keyd/mir-keyd/internal/dnsquery
            - github.com/mir-keyd/mir-keyd/internal/dnsserver
            - github.com/mir-keyd/mir-keyd/verifier
            - github.com/mir-keyd/mir-keyd/client
            - github.com/mir-keyd/mir-keyd/dnsprovider
            - github.com/mir-keyd/mir-keyd/internal/config
            - github.com/mir-keyd/mir-keyd/internal/database
            - github.com/mir-keyd/mir-keyd/internal/vault
            - github.com/mir-keyd/mir-keyd/internal/httpapi
            - github.com/mir-keyd/mir-keyd/internal/token
            - github.com/mir-keyd/mir-keyd/internal/claimtype
            - github.com/mir-keyd/mir-keyd/internal/aside
            - github.com/mir-keyd/mir-keyd/internal/audit
            - github.com/mir-keyd/mir-keyd/internal/trail
            - github.com/mir-keyd/mir-keyd/internal/runs
            - github.com/mir-keyd/mir-keyd/keystore
            - github.com/mir-keyd/mir-keyd/registry
            - github.com/mir-keyd/mir-keyd/publisher
            - github.com/mir-keyd/mir-keyd/signer
        features: # independent of each other, and of what wires them
          list-mode: lax
          files:
            - "${base-path}/internal/feature/**"
            - "!$test"
          deny:
            - pkg: github.com/mir-keyd/mir-keyd/
              desc: it belongs to a higher layer; see docs/architecture.md
          allow:
            - github.com/mir-keyd/mir-keyd/claim$
            - github.com/mir-keyd/mir-keyd/internal/text/
            - github.com/mir-keyd/mir-keyd/internal/system/
            - github.com/mir-keyd/mir-keyd/internal/protocol/
            - github.com/mir-keyd/mir-keyd/internal/dnsquery
            - github.com/mir-keyd/mir-keyd/internal/dnsserver
            - github.com/mir-keyd/mir-keyd/verifier
            - github.com/mir-keyd/mir-keyd/client
            - github.com/mir-keyd/mir-keyd/dnsprovider
            - github.com/mir-keyd/mir-keyd/internal/config
            - github.com/mir-keyd/mir-keyd/internal/database
            - github.com/mir-keyd/mir-keyd/internal/vault
            - github.com/mir-keyd/mir-keyd/internal/httpapi
            - github.com/mir-keyd/mir-keyd/internal/token
            - github.com/mir-keyd/mir-keyd/internal/claimtype
            - github.com/mir-keyd/mir-keyd/internal/aside
            - github.com/mir-keyd/mir-keyd/internal/audit
            - github.com/mir-keyd/mir-keyd/internal/trail
            - github.com/mir-keyd/mir-keyd/internal/runs
            - github.com/mir-keyd/mir-keyd/keystore
            - github.com/mir-keyd/mir-keyd/registry
            - github.com/mir-keyd/mir-keyd/publisher
            - github.com/mir-keyd/mir-keyd/signer
            - github.com/mir-keyd/mir-keyd/internal/feature/replica/store # the replica's own
            - github.com/mir-keyd/mir-keyd/internal/feature/backup # a replica holds what a backup holds
        tests: # test support stays out of the program
          list-mode: lax
          files:
            - "!$test"
            - "!${base-path}/internal/test/**"
            - "${base-path}/**"
          deny:
            - pkg: github.com/mir-keyd/mir-keyd/internal/test/
              desc: only tests may import it
    gocritic:
      disabled-checks:
        - mapKey # tables of test input have keys with stray spaces on purpose
    gocyclo:
      min-complexity: 24
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
        - name: error-return
        - name: error-strings
        - name: exported
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: unused-parameter
        - name: var-naming
    staticcheck:
      dot-import-whitelist:
        - github.com/mir-keyd/mir-keyd/internal/test/testbed
  exclusions:
    presets:
      - std-error-handling # closing what was only read, printing to the terminal

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/mir-keyd/mir-keyd
