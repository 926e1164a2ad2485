#!/bin/bash
# usage: pytest.sh NEED [NESTED OPTION...] -- PYTEST ARGUMENT...
# NEED is as tools/where takes it.
set -euo pipefail

where=()
while [[ $1 != -- ]]; do
	where+=("$1")
	shift
done
shift

export PYTHONPATH=$PWD/tools PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PATH=$PATH:/usr/sbin:/sbin
exec tools/where ./buddyvm "${where[@]}" -- /usr/bin/python3 -B -m pytest -v --tb=short \
	-p no:cacheprovider --rootdir=. --durations=5 -k "${TESTBRIDGE_TEST_ONLY:-}" "$@"
