# Read by release.sh, from the top of the checkout.
name: mir-keyd
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: net
maintainer: The mir-keyd authors
license: MIT
description: |
  MIR signer, key publisher and registry
  Rotates a domain's Ed25519 keys, publishes them over HTTPS and DNS, signs claims
  for local apps, and keeps those claims in a registry with a query API.
depends: [adduser, ca-certificates]
contents:
  - {src: "dist/stage/mir-keyd", dst: /usr/bin/mir-keyd, file_info: {mode: 0755}}
  - {src: deploy/copy-secrets, dst: /usr/lib/mir-keyd/copy-secrets, file_info: {mode: 0755}}
  - {src: "deploy/mir-keyd*.service", dst: /lib/systemd/system/}
  - {src: deploy/mir-keyd-rotate.timer, dst: /lib/systemd/system/}
  - {src: "dist/stage/man/*", dst: /usr/share/man/man1/}
  - {src: dist/stage/completions/mir-keyd.bash, dst: /usr/share/bash-completion/completions/mir-keyd}
  - {src: dist/stage/completions/mir-keyd.zsh, dst: /usr/share/zsh/vendor-completions/_mir-keyd}
  - {src: dist/stage/completions/mir-keyd.fish, dst: /usr/share/fish/vendor_completions.d/mir-keyd.fish}
  - {src: "docs/*.md", dst: /usr/share/doc/mir-keyd/}
  - {src: LICENSE, dst: /usr/share/doc/mir-keyd/copyright}
  - {src: deploy/alerts.yml, dst: /usr/share/mir-keyd/}
  - {src: deploy/crontab, dst: /usr/share/mir-keyd/}
  - {dst: /etc/mir-keyd, type: dir}
  - {dst: /etc/mir-keyd/secrets, type: dir, file_info: {mode: 0700}}
scripts:
  postinstall: deploy/debian/postinst
  preremove: deploy/debian/prerm
