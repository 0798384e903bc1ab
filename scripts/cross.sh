# Sourced by scripts/package: installs the cross tools under $tools, and builds for one target.
# shellcheck disable=SC2154 # That script sets $tools.

oldest_glibc=2.17
# The unwinder and the system libraries come from zig, so a new version needs the suites run again.
zig_packages=(ziglang==0.17.1 cargo-zigbuild==0.24.1)
# conda-forge's Rust serves where rustup can add no target.
conda_rust=1.94.0

ensure_zig() {
  local venv="$tools/zig"
  export PATH="$venv/bin:$PATH"
  [ "$(cat "$venv/installed" 2>/dev/null)" != "${zig_packages[*]}" ] || return 0
  install_missing python3
  python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
  echo "Installing from PyPI into $venv: ${zig_packages[*]}"
  python3 -m venv "$venv" &&
    "$venv/bin/pip" install -q --disable-pip-version-check "${zig_packages[@]}" ||
    die "could not install ${zig_packages[*]} from PyPI."
  echo "${zig_packages[*]}" >"$venv/installed"
}

# Usage: has_std TARGET
has_std() {
  ls "$(rustc --print target-libdir --target "$1" 2>/dev/null)"/libstd-*.rlib >/dev/null 2>&1
}

# Usage: conda_install PACKAGE
conda_install() {
  local verb=install
  [ -d "$tools/rust/conda-meta" ] || verb=create
  echo "Installing from conda-forge into $tools/rust: $1"
  micromamba "$verb" -q -y -p "$tools/rust" --override-channels -c conda-forge --no-deps \
    "$1=$conda_rust" >/dev/null 2>&1
}

use_conda_rust() {
  has micromamba || return 1
  export PATH="$tools/rust/bin:$PATH"
  [ -x "$tools/rust/bin/rustc" ] || conda_install rust || return 1
  has_std "$(rustc --print host-tuple)" || conda_install "rust-std-$(rustc --print host-tuple)"
}

# Usage: ensure_std TARGET. Leaves on PATH a Rust that can build for it.
ensure_std() {
  has_std "$1" && return
  has rustup && RUSTUP_MAX_RETRIES=0 rustup target add "$1" 2>/dev/null && return
  use_conda_rust || return 1
  has_std "$1" || conda_install "rust-std-$1" || {
    # conda-forge has none for musl, so it is compiled from source.
    export RUSTC_BOOTSTRAP=1 CARGO_UNSTABLE_BUILD_STD=std,panic_unwind
    [ -d "$tools/rust/lib/rustlib/src" ] || conda_install rust-src
  }
}

# Usage: build_library TARGET FILE. The subshell keeps one target's Rust from the next.
build_library() (
  target="$1" suffix=so glibc=""
  # Panic messages name source files, which should not show the builder's folders.
  flags=(
    "--remap-path-prefix=${CARGO_HOME:-$HOME/.cargo}/registry/src=crates"
    "--remap-path-prefix=$tools=tools"
  )
  case "$target" in
    *-gnu) glibc=".$oldest_glibc" ;;
    *-musl) flags+=(-Ctarget-feature=-crt-static) ;;
    *-darwin) suffix=dylib ;;
  esac
  ensure_std "$target" || {
    echo "Neither rustup nor micromamba could add Rust's standard library for $target."
    return 1
  }
  # This overrides the builder's own flags, which may name their processor.
  CARGO_ENCODED_RUSTFLAGS="$(IFS=$'\x1f' && echo "${flags[*]}")"
  export CARGO_ENCODED_RUSTFLAGS CARGO_TARGET_DIR="$tools/target"
  cargo-zigbuild zigbuild --manifest-path native/Cargo.toml -p roost_nif --release --locked \
    --quiet --target "$target$glibc" &&
    cp "$CARGO_TARGET_DIR/$target/release/libroost_nif.$suffix" "$2"
)
