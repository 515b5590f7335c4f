# Sourced by the other scripts. `set_up [EXTRA]` installs the checkout into .venv, once, and puts it on PATH.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

find_python() {
    local candidate
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "torchqnn needs Python 3.11 or newer. Install it, or name it: PYTHON=/path/to/python $0" >&2
    return 1
}

# pip writes INSTALLER last, so a package without one was cut short. Without its record, pip installs it again.
forget_half_installed_packages() {
    local record
    for record in "$venv"/lib/python*/site-packages/*.dist-info; do
        [ -e "$record/INSTALLER" ] || rm -rf "$record"
    done
}

set_up() {
    local extra=${1:-}
    local stamp=$venv/.installed${extra:+-$extra}
    local wanted python
    wanted="$root $(cksum <"$root/pyproject.toml")"

    if [ ! -x "$venv/bin/python" ] || [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
            python=$(find_python)
            "$python" -m venv --clear "$venv"
        fi
        echo "Installing torchqnn into $venv. The first time, this takes a few minutes and about 6 GB." >&2
        forget_half_installed_packages
        "$venv/bin/python" -m pip install --editable "$root${extra:+[$extra]}" >&2
        echo "$wanted" >"$stamp"
    fi
    export PATH=$venv/bin:$PATH
}
