#!/bin/bash
# usage: run.sh PROGRAM
# Runs a test in a scratch directory, on the nested machine if this one has no usable userfaultfd.
set -euo pipefail

# shellcheck disable=SC2016 # for the inner shell
exec tools/where ./buddyvm userfaultfd -- bash -ec '
	scratch=$(mktemp -d)
	trap "rm -rf \"\$scratch\"" EXIT
	env -C "$scratch" "$@"' bash "$PWD/$1" "${@:2}"
