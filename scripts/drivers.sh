# Sourced by the scripts that need Mesa 25, SwiftShader or a current validation layer. It needs
# Debian 12, whose packages it unpacks into the target folder.
source "$(dirname "${BASH_SOURCE[0]}")/packages.sh"
source scripts/debian.sh

OTHER_DRIVERS=${OTHER_DRIVERS:-$TARGET/drivers}

unpacked() {
    find "$OTHER_DRIVERS/unpacked" -name "$1"
}

# Writes NAME.json for the driver at PATH.
describe() {
    echo "{\"file_format_version\": \"1.0.0\", \"ICD\": {\"library_path\": \"$2\", \"api_version\": \"1.3.0\"}}" >"$1.json"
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
