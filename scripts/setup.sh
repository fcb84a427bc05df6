# Sourced by run and test: makes .venv on first use, and installs again when pyproject.toml changes.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
venv="$root/.venv"

install_extra() {
    local stamp="$venv/.installed-$1"
    cmp -s "$root/pyproject.toml" "$stamp" && return
    if [ ! -x "$venv/bin/pip" ]; then
        "${PYTHON:-python3}" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' || {
            echo "chordnet needs Python 3.11 to 3.13. Name one with PYTHON=/path/to/python" >&2
            exit 1
        }
        "${PYTHON:-python3}" -m venv "$venv" >&2
    fi
    echo "Installing chordnet into $venv. The first time takes a few minutes." >&2
    (cd "$root" && "$venv/bin/pip" install --quiet --editable ".[$1]" >&2)
    cp "$root/pyproject.toml" "$stamp"
}
