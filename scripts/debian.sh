# Sourced by the scripts that unpack Debian's packages into a folder of their own. They need Debian 12.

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
