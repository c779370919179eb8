# shellcheck shell=bash
# Shared by .ci/run, integration_test.sh and packaging/build.sh, which source it
# from the root of the repository.

# One set of flags for every step, so that each package is compiled once.
export CGO_ENABLED=0
export GOGC=${GOGC:-300}
if [[ ${GOFLAGS:-} != *-dwarf=false* ]]; then
	GOFLAGS="$(go env GOFLAGS) -gcflags=all=-dwarf=false"
	export GOFLAGS
fi

tools_dir=${SEQFS_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/seqfs/tools}
PATH=$tools_dir:$PATH:/usr/sbin:/sbin

# What the tests run, as COMMAND:DEBIAN_PACKAGE.
# shellcheck disable=SC2034
test_tools=(
	fusermount3:fuse3 gcc:gcc git:git rsync:rsync sqlite3:sqlite3 getfattr:attr getfacl:acl setpriv:util-linux script:bsdutils
	bzip2:bzip2 zstd:zstd grib_ls:libeccodes-tools quest:xapian-tools omindex:xapian-omega
	squashfuse_ll:squashfuse mksquashfs:squashfs-tools bindfs:bindfs fuse2fs:fuse2fs mkfs.ext4:e2fsprogs
	mkfs.erofs:erofs-utils rclone:rclone stress-ng:stress-ng fio:fio strace:strace fincore:util-linux-extra
)
# shellcheck disable=SC2034
s3_server=github.com/versity/versitygw/cmd/versitygw@v1.8.0

step() { printf '\n== %s (at %d s)\n' "$*" "$SECONDS"; }

# install_debian COMMAND:PACKAGE... installs the packages whose commands are
# missing if it has the right to, and otherwise names them and fails.
install_debian() {
	local pair missing=() as_root=()
	for pair in "$@"; do
		command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
	done
	((${#missing[@]})) || return 0
	((EUID == 0)) || as_root=(sudo -n)
	if ! command -v apt-get >/dev/null || ! "${as_root[@]}" true 2>/dev/null; then
		echo "Tools are missing. Install them with: sudo apt-get install ${missing[*]}" >&2
		return 1
	fi
	echo "installing ${missing[*]}"
	local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 -o Dpkg::Use-Pty=0)
	# A source that cannot be reached need not be one that these packages come from.
	"${apt[@]}" update || true
	"${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
}

# install_go PACKAGE@VERSION builds a tool outside go.mod, unless that version is
# at hand. It is left unoptimised, which builds sooner, except for the standard
# library and the analysers where the linter spends its time.
install_go() {
	local name=${1%@*} found
	if found=$(command -v "${name##*/}" || command -v "$(go env GOPATH)/bin/${name##*/}") &&
		go version -m "$found" | grep -E "^\s+mod\s+\S+\s+${1#*@}\s" >/dev/null; then
		mkdir -p "$tools_dir"
		[[ $found -ef $tools_dir/${name##*/} ]] || ln -sf "$found" "$tools_dir/"
		return 0
	fi
	echo "building $1"
	# GOMAXPROCS also bounds the parallel downloads.
	GOMAXPROCS=16 go install -n "$1" >/dev/null 2>&1 || true
	GOBIN=$tools_dir go install -ldflags='-s -w' -gcflags='all=-N -l -dwarf=false' \
		-gcflags={std,honnef.co/...,golang.org/x/tools/...}=-dwarf=false "$1"
}

download_modules() {
	GOMAXPROCS=16 go mod download
	GOMAXPROCS=16 go -C bench list -deps -test ./... >/dev/null
}
