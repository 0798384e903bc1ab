# Sourced by scripts/demo, scripts/test and .ci/run: installs what the machine lacks.

export LANG="${LANG:-C.UTF-8}"
export PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin"

has() { command -v "$1" >/dev/null 2>&1; }

die() {
  printf 'roost: %s\n' "$*" >&2
  exit 1
}

erlang_says() { erl -noshell -eval "halt(case $1 of true -> 0; false -> 1 end)."; }

as_root() {
  if [ "$(id -u)" = 0 ]; then
    "$@"
  elif has sudo; then
    sudo "$@"
  else
    die "there is no sudo here. As root, run: $*"
  fi
}

apt_install() {
  echo "Installing with apt: $*" >&2
  # One unreachable source fails the update, though the others may have the packages.
  as_root apt-get update -qq >&2 || true
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "$@" >&2 ||
    die "apt could not install: $*"
}

# Usage: install_missing COMMAND...
install_missing() {
  local command missing="" apt="" brew=""
  for command in "$@"; do
    has "$command" && continue
    case "$command" in
      erl) missing="$missing Erlang" apt="$apt erlang-nox erlang-dev" brew="$brew erlang" ;;
      *) missing="$missing $command" apt="$apt $command" brew="$brew $command" ;;
    esac
  done
  [ -n "$missing" ] || return 0

  echo "Missing:$missing" >&2
  # shellcheck disable=SC2086 # Each list is meant to split into package names.
  if has apt-get; then
    apt_install $apt
  elif has brew; then
    echo "Installing with Homebrew:$brew" >&2
    brew install $brew >&2 || die "Homebrew could not install:$brew"
  else
    die "found neither apt nor Homebrew. Install these and run this again:$missing" \
      "(Roost needs Erlang/OTP 25 and Elixir 1.14, or later)."
  fi
}

ensure_beam() {
  local newer="Install a newer one: https://elixir-lang.org/install.html"
  install_missing erl elixir rebar3
  erlang_says 'list_to_integer(erlang:system_info(otp_release)) >= 25' ||
    die "this Erlang/OTP is older than 25. $newer"
  elixir -e 'Version.match?(System.version(), ">= 1.14.0") or System.halt(1)' ||
    die "this Elixir is older than 1.14. $newer"
}

has_proper() {
  erlang_says 'is_list(code:lib_dir(proper)) andalso
    filelib:is_dir(code:lib_dir(proper) ++ "/include")'
}

# Usage: ensure_proper CHECKOUT
ensure_proper() {
  local tools="$1/_build/tools"
  export ERL_LIBS="${ERL_LIBS:+$ERL_LIBS:}$tools/_build/default/lib"
  has_proper && return

  echo "Missing: PropEr" >&2
  # Debian's package is seen only by Debian's Erlang, and Homebrew has none.
  if has apt-get && erlang_says 'code:root_dir() =:= "/usr/lib/erlang"'; then
    apt_install erlang-proper erlang-proper-dev
  else
    echo "Installing from Hex into $tools: proper" >&2
    mkdir -p "$tools"
    echo '{deps, [proper]}.' >"$tools/rebar.config"
    (cd "$tools" && rebar3 compile >&2) ||
      die "could not get PropEr." \
        "Build https://github.com/proper-testing/proper and add it to ERL_LIBS."
  fi
}
