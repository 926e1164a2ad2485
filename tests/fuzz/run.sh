#!/bin/bash
# Runs one fuzzer, on the nested machine if this one has no usable userfaultfd.
#
#   bazel test //tests/fuzz:kernel                              fixed inputs from a fixed seed
#   bazel run //tests/fuzz:kernel -- -max_total_time=300 DIR    keeps its corpus in DIR
#   bazel run //tests/fuzz:kernel -- FILE                       replays one input
#
# Options are libFuzzer's. An input that fails is left in DIR, or among the test's outputs in
# bazel-testlogs. Copy it to tests/fuzz/regressions/NAME/, and the test replays it from then on.
set -euo pipefail
shopt -s nullglob

name=$1 runs=$2
shift 2
here=tests/fuzz
findings=${TEST_UNDECLARED_OUTPUTS_DIR:-$PWD}
options=() corpus=() files=()

(($#)) || options=(-seed=1 "-runs=$runs")
for argument; do
	if [[ $argument == -* ]]; then
		options+=("$argument")
		continue
	fi
	path=$(cd "${BUILD_WORKING_DIRECTORY:-.}" && realpath -m -- "$argument")
	if [[ -f $path ]]; then
		files+=("$path")
	else
		corpus+=("$path")
	fi
done
findings=${corpus[0]:-$findings}
mkdir -p "$findings" "${corpus[@]}"

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/seeds"
/usr/bin/python3 -B $here/seeds.py "$name" "$scratch/seeds" "$scratch/dictionary"
for regression in "$here/regressions/$name"/*; do
	cp "$regression" "$scratch/seeds"
done
((${#files[@]})) || files=("${corpus[@]}" "$scratch/seeds")

command=("$here/${name}_fuzzer" -len_control=10 -timeout=60 -reload=0 -print_funcs=0
	"-dict=$scratch/dictionary" "-artifact_prefix=$findings/" "${options[@]}" "${files[@]}")
# AddressSanitizer cannot start where addresses are randomised widely. Turn that off if allowed to.
if setarch -R true 2>/dev/null; then
	command=(setarch -R "${command[@]}")
fi
ASAN_OPTIONS=detect_leaks=1:handle_abort=1 UBSAN_OPTIONS=print_stacktrace=1 \
	tools/where ./buddyvm userfaultfd --writable "$scratch" --writable "$findings" -- "${command[@]}"
