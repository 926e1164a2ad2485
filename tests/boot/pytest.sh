#!/bin/bash
# usage: pytest.sh nothing|kvm|linux|nested [NESTED OPTION...] -- TEST FILE...
set -euo pipefail

where=()
while [[ $1 != -- ]]; do
	where+=("$1")
	shift
done
shift
# The tests cover both backings.
where[0]+=+move

export PYTHONPATH=$PWD/tools PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PATH=$PATH:/usr/sbin:/sbin
exec tools/where ./buddyvm "${where[@]}" -- /usr/bin/python3 -B -m pytest -v --tb=short \
	-p no:cacheprovider --rootdir=. --durations=5 -k "${TESTBRIDGE_TEST_ONLY:-}" "$@"
