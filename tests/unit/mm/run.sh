#!/bin/bash
# usage: run.sh PROGRAM [ARGUMENT...]
# Runs a test in a scratch directory, on the nested machine if this one lacks UFFDIO_MOVE.
set -euo pipefail

command=("$PWD/$1" "${@:2}")
# Sanitizers cannot start where addresses are randomised widely. Turn that off if allowed to.
if setarch -R true 2>/dev/null; then
	command=(setarch -R "${command[@]}")
fi
export TSAN_OPTIONS=halt_on_error=1
# shellcheck disable=SC2016 # for the inner shell
exec tools/where ./buddyvm userfaultfd+move -- bash -ec '
	scratch=$(mktemp -d)
	trap "rm -rf \"\$scratch\"" EXIT
	env -C "$scratch" "$@"' bash "${command[@]}"
