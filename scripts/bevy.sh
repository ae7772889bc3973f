# Sourced by the scripts that can build against either Bevy: 0.19, or with BEVY=0.20 that.
#
# It sets MANIFEST, the cargo flags PACKAGES, and TARGET, and puts a Rust in place that is new enough.
source "$(dirname "${BASH_SOURCE[0]}")/packages.sh"
source scripts/debian.sh

is_at_least() {
    [[ $(printf '%s\n' "$1" "$2" | sort -V | sed -n 1p) == "$2" ]]
}

has_rust() {
    is_at_least "$(rustc --version 2>/dev/null | cut -d' ' -f2)" "$1"
}

# Debian 13's backport of the compiler needs that release's C library, which only the compiler is given.
unpack_rust() (
    need patchelf
    use_suites "$1" trixie trixie-backports
    : >none/status
    local apt=(apt-get -qq -c apt.conf -o "Dir::State::status=$PWD/none/status" -t trixie-backports)
    local needed file libraries=$PWD/unpacked/usr/lib/$(uname -m)-linux-gnu
    # The system's own linker, headers and cargo are used.
    mapfile -t needed < <("${apt[@]}" --simulate --no-install-recommends install rustc rust-clippy |
        sed -n 's/^Inst \([^ ]*\) .*/\1/p' | grep -E '^(rust|lib)' | grep -vP '^lib(?!std-rust).*-dev$|san\d')
    "${apt[@]}" download "${needed[@]}"
    unpack
    for file in unpacked/usr/bin/{rustc,rustdoc,cargo-clippy,clippy-driver}; do
        patchelf --set-interpreter "$libraries"/ld-linux*.so.* "$file"
    done
    for file in unpacked/usr/bin/{rustc,rustdoc,cargo-clippy,clippy-driver} "$libraries"/lib{rustc_driver*.so,LLVM.so.*}; do
        patchelf --force-rpath --set-rpath "$libraries" "$file"
    done
    touch ready
)

use_rust() {
    local folder=$TARGET/rust
    has_rust "$1" && return
    if [[ ! -f $folder/ready ]] && rustup toolchain install "$1" --profile minimal --component clippy &>/dev/null; then
        export RUSTUP_TOOLCHAIN=$1
        has_rust "$1" && return
    fi
    if [[ ! -f $folder/ready ]] && grep -qs bookworm /etc/os-release; then
        echo "rustup cannot fetch Rust $1, so Debian's is unpacked into $folder." >&2
        unpack_rust "$folder"
    fi
    export PATH=$folder/unpacked/usr/bin:$PATH
    has_rust "$1" || { echo "Bevy $BEVY needs Rust $1 or later. Install it, and run this again." >&2; exit 2; }
}

export BEVY=${BEVY:-0.19}
MANIFEST=crates/bevy_device_group_${BEVY/./_}/Cargo.toml
if [[ $BEVY == 0.19 ]]; then
    MANIFEST=Cargo.toml PACKAGES=(--workspace --features overlay,serialize)
elif [[ -f $MANIFEST ]]; then
    PACKAGES=(--manifest-path "$MANIFEST" --features overlay,serialize)
    use_rust "$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$MANIFEST")"
    TARGET=$TARGET/$BEVY
    # Only for this script's own cargo: another script that it starts comes by here itself.
    cargo() { CARGO_TARGET_DIR=$TARGET command cargo "$@"; }
else
    echo "BEVY is $BEVY, but must be 0.19, or a version that has a folder in crates, such as 0.20." >&2
    exit 2
fi

# Builds simgpu and the launcher, which only the root's workspace has, with the given flags.
build_tools() {
    [[ $BEVY == 0.19 ]] || cargo build -p simgpu -p vklink "$@"
}
