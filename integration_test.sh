#!/usr/bin/env bash
# Runs every test, through real kernel mounts and a real S3 server. It installs
# the Debian tools that it lacks if it may, and otherwise names them. Tests that
# need root are skipped for other users, unless CI=true.
set -euo pipefail
cd "$(dirname "$0")"
# shellcheck source=scripts/common.sh
. scripts/common.sh

# The tests, chosen by name, in which goroutines or processes share a store.
concurrent='Concurren|Parallel|Beside|While|Follow|Watch'

step "install what the tests need"
install_debian "${test_tools[@]}"
download_modules
install_go "$s3_server"
if [[ ! -r /dev/fuse || ! -w /dev/fuse ]]; then
	echo "The tests mount file systems, and cannot open /dev/fuse. Run them as root, or: sudo modprobe fuse && sudo chmod 666 /dev/fuse" >&2
	exit 1
fi

# The tools are built; the code under test runs with its usual collector.
unset GOGC
failed=()

step "all tests"
# Many tests wait for timers or the disk, so more packages run at once than there are cores.
go test -vet=off -count=1 -timeout 10m -p "$(($(nproc) + 2))" ./... || failed+=("tests")

step "concurrent tests under the race detector"
mapfile -t packages < <(grep -rlE --include='*_test.go' --exclude-dir={bench,tests,mnt} "^func Test\w*($concurrent)" . |
	xargs -r dirname | sort -u)
CGO_ENABLED=1 go test -race -vet=off -count=1 -timeout 10m -run "$concurrent" "${packages[@]}" || failed+=("race detector")

step "benchmarks at a tiny size"
go -C bench test -vet=off -count=1 -timeout 10m ./... || failed+=("benchmarks")

if ((${#failed[@]})); then
	step "FAILED: ${failed[*]}"
	exit 1
fi
step "all tests passed"
