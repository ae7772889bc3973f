# Sourced by the scripts that need Mesa 25, SwiftShader or a current validation layer. It needs
# Debian 12, whose packages it unpacks into the target folder.
source "$(dirname "${BASH_SOURCE[0]}")/packages.sh"

OTHER_DRIVERS=${OTHER_DRIVERS:-$TARGET/drivers}

unpacked() {
    find "$OTHER_DRIVERS/unpacked" -name "$1"
}

# Writes NAME.json for the driver at PATH.
describe() {
    echo "{\"file_format_version\": \"1.0.0\", \"ICD\": {\"library_path\": \"$2\", \"api_version\": \"1.3.0\"}}" >"$1.json"
}

# Enters FOLDER, and gives it an apt.conf for the SUITES, so that the system's package list stays as it is.
use_suites() {
    local site suite
    mkdir -p "$1"/{lists/partial,none}
    cd "$1"
    site=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | sed -n 1p)
    for suite in "${@:2}"; do
        echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $site $suite main"
    done >sources.list
    cat >apt.conf <<CONF
Dir::Etc { SourceList "$PWD/sources.list"; SourceParts "$PWD/none"; };
Dir::State::Lists "$PWD/lists";
Dir::Cache { pkgcache ""; srcpkgcache ""; };
APT::Sandbox::User "$(id -un)";
CONF
    apt-get -qq -c apt.conf update
}

unpack() {
    local package
    for package in *.deb; do dpkg-deb --extract "$package" unpacked; done
    rm ./*.deb
}

fetch() (
    use_suites "$OTHER_DRIVERS" bookworm bookworm-backports
    apt-get -qq -c apt.conf download {mesa-vulkan-drivers,mesa-drm-shim}/bookworm-backports chromium-common
    unpack
    mkdir -p layers
    cp /usr/share/vulkan/icd.d/lvp_icd."$(uname -m)".json lavapipe-old.json
    describe lavapipe-new "$(unpacked libvulkan_lvp.so)"
    describe swiftshader "$(unpacked libvk_swiftshader.so)"
    cat >layers/validation.json <<JSON
{"file_format_version": "1.1.2", "layer": {
    "name": "VK_LAYER_KHRONOS_validation", "description": "Khronos validation", "type": "GLOBAL",
    "api_version": "1.4.0", "implementation_version": "1",
    "library_path": "$(unpacked libVkLayer_khronos_validation.so)"
}}
JSON
)

need "${TEST_PACKAGES[@]}"
[[ -f $OTHER_DRIVERS/layers/validation.json && -n $(unpacked libamdgpu_noop_drm_shim.so) ]] || fetch
