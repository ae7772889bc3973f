# Sourced by the scripts that need lavapipe 25, SwiftShader or a current validation layer. It needs
# Debian 12, whose packages it unpacks into the target folder.
source "$(dirname "${BASH_SOURCE[0]}")/packages.sh"

OTHER_DRIVERS=${OTHER_DRIVERS:-$TARGET/drivers}

unpacked() {
    find "$OTHER_DRIVERS/unpacked" -name "$1"
}

# Writes NAME.json for the unpacked LIBRARY.
describe() {
    local library
    library=$(unpacked "$2")
    echo "{\"file_format_version\": \"1.0.0\", \"ICD\": {\"library_path\": \"$library\", \"api_version\": \"1.3.0\"}}" >"$1.json"
}

fetch() (
    mkdir -p "$OTHER_DRIVERS"/{lists/partial,none,layers}
    cd "$OTHER_DRIVERS"
    # A package list of its own, so that the system's stays as it is.
    site=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | sed -n 1p)
    for suite in bookworm bookworm-backports; do
        echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $site $suite main"
    done >sources.list
    cat >apt.conf <<CONF
Dir::Etc { SourceList "$PWD/sources.list"; SourceParts "$PWD/none"; };
Dir::State::Lists "$PWD/lists";
Dir::Cache { pkgcache ""; srcpkgcache ""; };
APT::Sandbox::User "$(id -un)";
CONF
    apt-get -qq -c apt.conf update
    apt-get -qq -c apt.conf download mesa-vulkan-drivers/bookworm-backports chromium-common
    for package in *.deb; do dpkg-deb --extract "$package" unpacked; done
    cp /usr/share/vulkan/icd.d/lvp_icd."$(uname -m)".json lavapipe-old.json
    describe lavapipe-new libvulkan_lvp.so
    describe swiftshader libvk_swiftshader.so
    cat >layers/validation.json <<JSON
{"file_format_version": "1.1.2", "layer": {
    "name": "VK_LAYER_KHRONOS_validation", "description": "Khronos validation", "type": "GLOBAL",
    "api_version": "1.4.0", "implementation_version": "1",
    "library_path": "$(unpacked libVkLayer_khronos_validation.so)"
}}
JSON
)

need "${TEST_PACKAGES[@]}"
[[ -f $OTHER_DRIVERS/layers/validation.json ]] || fetch
