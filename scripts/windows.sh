# Sourced by the scripts that build for Windows.
source "$(dirname "${BASH_SOURCE[0]}")/packages.sh"

WINDOWS=x86_64-pc-windows-gnu
# The folder of what `cross` builds.
WINDOWS_BUILD=$TARGET/windows/$WINDOWS/debug

# Runs a cargo command for Windows.
cross() (
    export CARGO_TARGET_DIR=$TARGET/windows
    need binutils-mingw-w64-x86-64
    if [[ -d $(rustc --print sysroot)/lib/rustlib/$WINDOWS ]]; then
        exec cargo "$@" --target "$WINDOWS"
    fi
    # Without that target's standard library, Debian's compiler builds it from source.
    need rustc-web cargo-web rust-web-src
    export RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 CARGO_UNSTABLE_BUILD_STD=std
    # That leaves out two start-up objects, which the linker wants and 64-bit code has no use for.
    mkdir -p "$CARGO_TARGET_DIR/start"
    for object in rsbegin rsend; do
        x86_64-w64-mingw32-as -o "$CARGO_TARGET_DIR/start/$object.o" /dev/null
    done
    export CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUSTFLAGS="-L $CARGO_TARGET_DIR/start"
    exec /usr/bin/cargo "$@" --target "$WINDOWS"
)
