#!/usr/bin/env bash
# Builds archives and .deb packages into dist/.
# Usage: [VERSION=1.2.3] deploy/release.sh [OS/ARCH...]
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

nfpm=github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
targets=("$@")
((${#targets[@]})) || targets=(linux/amd64 linux/arm64 darwin/amd64 darwin/arm64)
VERSION=${VERSION:-$(git describe --tags --match 'v[0-9]*' 2>/dev/null || git log -1 --format=0.0.0+%cd.%h --date=format:%Y%m%d)}
export VERSION=${VERSION#v}

rm -rf dist
mkdir -p dist/stage
go run ./deploy/manual dist/stage
gzip -9n dist/stage/man/*
cp LICENSE README.md dist/stage

for target in "${targets[@]}"; do
	os=${target%/*} arch=${target#*/}
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -o dist/stage/mir-keyd \
		-ldflags "-s -X github.com/mir-keyd/mir-keyd/internal/cli.releaseVersion=$VERSION" ./cmd/mir-keyd
	tar -czf "dist/mir-keyd_${VERSION}_${os}_$arch.tar.gz" -C dist/stage mir-keyd LICENSE README.md man completions
	[[ $os != linux ]] || ARCH=$arch go run $nfpm package --config deploy/nfpm.yaml --packager deb --target dist/
done

rm -r dist/stage
(cd dist && shasum -a 256 mir-keyd_* >SHA256SUMS && ls)
