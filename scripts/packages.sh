# Sourced by the other scripts: system packages, and a display.

RUN_PACKAGES=(gcc libc6-dev mesa-vulkan-drivers libvulkan1 libxkbcommon-x11-0 libxcursor1 libxi6 libx11-xcb1)
TEST_PACKAGES=("${RUN_PACKAGES[@]}" xvfb vulkan-validationlayers vulkan-tools xdotool openbox sway)

# Installs those of the named Debian packages that are missing.
need() {
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian or Ubuntu. If something fails, install your system's equivalents of: $*" >&2
        return
    fi
    local package missing=() root=()
    for package; do
        [[ $(dpkg-query -W -f='${Status}\n' "$package" 2>/dev/null) == *"ok installed"* ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing missing system packages: ${missing[*]}" >&2
    ((EUID == 0)) || root=(sudo)
    # Two scripts may run at once, and the second apt would fail.
    flock /var/lib/dpkg "${root[@]}" apt-get update -qq >&2
    flock /var/lib/dpkg "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

has_display() {
    [[ -n ${DISPLAY:-}${WAYLAND_DISPLAY:-} ]]
}

# Starts an X server that ends with the script, and points DISPLAY at it.
start_xvfb() {
    need xvfb
    local number
    coproc XVFB { exec Xvfb -displayfd 1 -screen 0 1920x1080x24 -nolisten tcp -noreset 2>/dev/null; }
    trap "kill $XVFB_PID" EXIT
    read -r number <&"${XVFB[0]}"
    export DISPLAY=:$number
    unset WAYLAND_DISPLAY
}

# Mesa complains of its absence on every start.
export XDG_RUNTIME_DIR=${XDG_RUNTIME_DIR:-${TMPDIR:-/tmp}}
cd "$(dirname "${BASH_SOURCE[0]}")/.."
TARGET=${CARGO_TARGET_DIR:-$PWD/target}
