#!/usr/bin/env bash
# Installs a wheel and a git URL in clean environments outside the checkout, on Python 3.11 and
# 3.13, and runs every demo twice: the difference is the compile time. The wheel is run from a
# read-only folder. Needs uv and both Pythons; as root it runs the demos as "nobody".
set -euo pipefail
root=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
chmod 755 "$work"
uv build --quiet --wheel --out-dir "$work" "$root"
user=()
# The one capability lets that user read a Python that is installed under root's home.
[ "$(id -u)" != 0 ] || user=(setpriv --reuid 65534 --regid 65534 --clear-groups
    --inh-caps +dac_read_search --ambient-caps +dac_read_search)
for python in ${PYTHONS:-3.11 3.13}; do
    for source in "$work"/*.whl "git+file://$root"; do
        place=$(mktemp -d -p "$work") && chmod 777 "$place"
        uv venv --quiet --python "$python" "$place/env"
        uv pip install --quiet --compile-bytecode --link-mode copy --python "$place/env" "$source"
        case $source in
            *.whl) label="read-only wheel"; chmod -R a-w "$place/env"; as=("${user[@]}") ;;
            *) label="git URL"; as=() ;;
        esac
        line="$("$place/env/bin/python" -V), $label:"
        for demo in radio optical stars array; do
            line+=" $demo"
            for _ in first second; do
                line+=" $(cd "$place" && HOME=$place /usr/bin/time -f %e "${as[@]}" \
                    "$place/env/bin/unfringe" demo "$demo" 2>&1 >/dev/null | tail -n 1)"
            done
            test -s "$place/unfringe-$demo-2/image.html"
        done
        echo "$line"
    done
done
