#!/usr/bin/env bash
# Builds static binaries, a tarball and a .deb for each architecture, into dist/.
#
#   packaging/build.sh [ARCH...]      amd64 and arm64 by default
#
# VERSION overrides the release, which otherwise comes from a tag such as v0.1.0.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022
# shellcheck source=scripts/common.sh
. scripts/common.sh

architectures=("$@")
(($#)) || architectures=(amd64 arm64)
programs=(seqfs filesys fct)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

install_go github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
# Dates in the packages and man pages are the last commit's, so that a build repeats exactly.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

step "manual and completions"
VERSION=${VERSION:-$(git describe --tags --match 'v[0-9]*' 2>/dev/null || go run -trimpath ./cmd/fct --version | awk 'NR == 1 { print $2 }')}
export VERSION=${VERSION#v}
link_flags="-s -w -X github.com/seqfs/seqfs/internal/cli.release=$VERSION"
go build -trimpath -ldflags "$link_flags" -o "$work/host/" ./cmd/...
for program in "${programs[@]}"; do
	"$work/host/$program" generate-manual "$work/share"
done
gzip -9n "$work"/share/man/man1/*.1
mkdir -p "$work/share/doc/seqfs"
cp -R README.md docs "$work/share/doc/seqfs/"
cp LICENSE "$work/share/doc/seqfs/copyright"

mkdir -p dist
for ARCH in "${architectures[@]}"; do
	step "seqfs $VERSION for $ARCH"
	name=seqfs_${VERSION}_linux_$ARCH
	STAGE=$work/$name
	export ARCH STAGE
	GOOS=linux GOARCH=$ARCH go build -trimpath -ldflags "$link_flags" -o "$STAGE/bin/" ./cmd/...
	cp -R "$work/share" "$STAGE/"
	install -D -m 644 -t "$STAGE/lib/systemd/system" packaging/systemd/*.{service,timer}
	nfpm package --config packaging/nfpm.yaml --packager deb --target "dist/seqfs_${VERSION}_$ARCH.deb"

	# The tarball is for /usr/local.
	sed -i 's|=/usr/bin/|=/usr/local/bin/|' "$STAGE"/lib/systemd/system/*.service
	mv "$STAGE"/share/zsh/{vendor-completions,site-functions}
	tar --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -C "$work" -czf "dist/$name.tar.gz" "$name"
done
(cd dist && sha256sum seqfs_"$VERSION"_* >SHA256SUMS && ls -l)
