//! Linux's account of a GPU's connectors.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::Monitor;

/// Whether the GPU at a PCI address drives a monitor. `devices` is sysfs's folder of PCI devices.
pub(super) fn monitor(devices: &Path, [domain, bus, device, function]: [u32; 4]) -> Monitor {
    let gpu = devices.join(format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"));
    let children = |path| fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path());
    let says = |file: PathBuf, word| fs::read_to_string(file).is_ok_and(|it| it.trim() == word);
    let of_connector = |connector: PathBuf| match () {
        () if says(connector.join("enabled"), "enabled") => Monitor::Lit,
        () if says(connector.join("status"), "connected") => Monitor::Connected,
        () => Monitor::Absent,
    };
    let connectors = children(gpu.join("drm")).flat_map(children);
    let best = connectors.filter(|it| it.join("status").exists()).map(of_connector).min();
    // NVIDIA's driver lists no connectors unless it was loaded with `modeset=1`.
    best.unwrap_or_else(|| match says(gpu.join("boot_vga"), "1") {
        true => Monitor::LitAtBoot,
        false => Monitor::Unknown,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(files: &[(&str, &str)]) -> Monitor {
        let devices = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = devices.path().join("0000:0a:00.1").join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        monitor(devices.path(), [0, 10, 0, 1])
    }

    #[test]
    fn each_drivers_way_of_telling_is_understood() {
        let unplugged = ("drm/card1/card1-DP-1/status", "disconnected");
        let plugged = ("drm/card1/card1-DP-2/status", "connected");
        let enabled = |word| ("drm/card1/card1-DP-2/enabled", word);
        assert_eq!(of(&[unplugged, plugged, enabled("enabled")]), Monitor::Lit);
        assert_eq!(of(&[unplugged, plugged, enabled("disabled")]), Monitor::Connected);
        assert_eq!(of(&[unplugged, ("boot_vga", "1")]), Monitor::Absent);
        assert_eq!(of(&[("drm/card1/dev", "226:1"), ("boot_vga", "1")]), Monitor::LitAtBoot);
        assert_eq!(of(&[("drm/card1/dev", "226:1"), ("boot_vga", "0")]), Monitor::Unknown);
        assert_eq!(of(&[]), Monitor::Unknown);
    }
}
