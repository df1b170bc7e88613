# shellcheck shell=bash
# Sourced by the scripts that train a model, to run an example with PyTorch and this checkout's
# package. They go into a virtual environment: FASTROPE_VENV, by default .venv-train.
caller=$PWD
venv=${FASTROPE_VENV:+$(realpath -m "$FASTROPE_VENV")}
# shellcheck source=scripts/setup.sh
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
need_to_build python3-dev python3-venv

root=$PWD
venv=${venv:-$root/.venv-train}
python=$venv/bin/python
install=("$python" -m pip install --quiet --disable-pip-version-check)

# Builds the package again if its source has changed.
install_fastrope() {
  [[ -x $venv/bin/pip ]] || python3 -m venv "$venv"
  local stamp
  stamp=$(find include cmake python/src python/fastrope {.,python}/CMakeLists.txt pyproject.toml \
    -type f ! -name '*.pyc' -exec cksum {} + | sort | cksum)
  [[ $stamp != "$(cat "$venv/train.stamp" 2>/dev/null)" ]] || return 0
  echo "Installing PyTorch (several GB) if $venv lacks it, and building fastrope"
  "${install[@]}" 'torch>=2.9' matplotlib
  "${install[@]}" "$root"
  echo "$stamp" >"$venv/train.stamp"
}

# run_example FOLDER ARGUMENT...: paths among the arguments start where the script was called.
run_example() {
  cd "$caller"
  exec "$python" "$root/examples/$1/main.py" "${@:2}"
}
