# Filled in and used by build.sh.
name: seqfs
version: ${VERSION}
arch: ${ARCH}
platform: linux
section: utils
priority: optional
maintainer: seqfs
homepage: https://github.com/seqfs/seqfs
license: Apache-2.0
description: |
  file system for millions of small files
  seqfs keeps many small files in a few append-only files, with checksums,
  and mounts them through FUSE.
recommends:
  - fuse3
contents:
  - {src: "${STAGE}/bin/*", dst: /usr/bin/, expand: true}
  - {src: "${STAGE}/share", dst: /usr/share, type: tree, expand: true}
  - {src: "${STAGE}/lib/systemd/system/*", dst: /lib/systemd/system/, expand: true}
  # mount(8) looks for this name, in /sbin, for the type fuse.seqfs.
  - {src: /usr/bin/seqfs, dst: /sbin/mount.fuse.seqfs, type: symlink, file_info: {mode: 0777}}
