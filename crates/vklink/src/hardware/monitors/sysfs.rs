//! Linux's account of a GPU's connectors.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::monitor::{Adapter, Monitor, Presence};

/// The folder of PCI devices.
pub(super) const DEVICES: &str = "/sys/bus/pci/devices";
/// The length of an EDID's first block, which has the monitor's model and serial number.
const BASE_BLOCK: usize = 128;

/// A port with a monitor plugged in.
pub(super) struct Connector {
    /// Such as `DP-1`. The kernel numbers the ports of all GPUs together.
    pub name: String,
    pci: [u32; 4],
    edid: Vec<u8>,
    id: Option<u32>,
}

impl Connector {
    pub fn monitor(self) -> Monitor {
        Monitor::new(&self.name, None, Some(Adapter::Pci(self.pci)))
    }
}

fn children(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path())
}

fn says(file: PathBuf, word: &str) -> bool {
    fs::read_to_string(file).is_ok_and(|it| it.trim() == word)
}

fn ports(gpu: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    children(gpu.join("drm")).flat_map(children).filter(|it| it.join("status").exists())
}

fn connector(gpu: &Path, port: &Path) -> Option<Connector> {
    let address = gpu.file_name()?.to_str()?.split([':', '.']);
    let pci: Option<Vec<_>> = address.map(|part| u32::from_str_radix(part, 16).ok()).collect();
    let id = fs::read_to_string(port.join("connector_id")).ok();
    says(port.join("status"), "connected").then_some(Connector {
        name: port.file_name()?.to_str()?.split_once('-')?.1.into(),
        pci: pci?.try_into().ok()?,
        edid: fs::read(port.join("edid")).unwrap_or_default(),
        id: id.and_then(|id| id.trim().parse().ok()),
    })
}

pub(super) fn connectors(devices: &Path) -> impl Iterator<Item = Connector> {
    children(devices.into()).flat_map(|gpu| ports(&gpu).filter_map(move |it| connector(&gpu, &it)))
}

/// The GPU behind one of X's outputs. Each X driver names its outputs in its own way, and one's `DP-1` may be
/// the kernel's `DP-5`, so the monitor's EDID decides. Xwayland gives none, but uses the kernel's names.
pub(super) fn behind_output(
    connectors: &[Connector],
    name: &str,
    edid: &[u8],
    id: Option<u32>,
) -> Option<[u32; 4]> {
    let is_alike = |it: &&Connector| match edid.get(..BASE_BLOCK) {
        Some(edid) => it.edid.starts_with(edid),
        None => it.name == name,
    };
    let only_gpu = |found: Vec<&Connector>| {
        found.first().map(|it| it.pci).filter(|&pci| found.iter().all(|it| it.pci == pci))
    };
    // Projectors and cheap panels often have no serial number.
    let alike = connectors.iter().filter(is_alike);
    only_gpu(alike.clone().collect())
        .or_else(|| only_gpu(alike.filter(|it| id.is_some() && it.id == id).collect()))
}

/// Whether the GPU at a PCI address drives a monitor.
pub(super) fn presence(devices: &Path, [domain, bus, device, function]: [u32; 4]) -> Presence {
    let gpu = devices.join(format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"));
    let of_port = |port: PathBuf| match () {
        () if says(port.join("enabled"), "enabled") => Presence::Lit,
        () if says(port.join("status"), "connected") => Presence::Connected,
        () => Presence::Absent,
    };
    // NVIDIA's driver lists no connectors unless it was loaded with `modeset=1`.
    ports(&gpu).map(of_port).min().unwrap_or_else(|| match says(gpu.join("boot_vga"), "1") {
        true => Presence::LitAtBoot,
        false => Presence::Unknown,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(files: &[(&str, &str)]) -> Presence {
        let devices = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = devices.path().join("0000:0a:00.1").join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        presence(devices.path(), [0, 10, 0, 1])
    }

    #[test]
    fn each_drivers_way_of_telling_is_understood() {
        let unplugged = ("drm/card1/card1-DP-1/status", "disconnected");
        let plugged = ("drm/card1/card1-DP-2/status", "connected");
        let enabled = |word| ("drm/card1/card1-DP-2/enabled", word);
        assert_eq!(of(&[unplugged, plugged, enabled("enabled")]), Presence::Lit);
        assert_eq!(of(&[unplugged, plugged, enabled("disabled")]), Presence::Connected);
        assert_eq!(of(&[unplugged, ("boot_vga", "1")]), Presence::Absent);
        assert_eq!(of(&[("drm/card1/dev", "226:1"), ("boot_vga", "1")]), Presence::LitAtBoot);
        assert_eq!(of(&[("drm/card1/dev", "226:1"), ("boot_vga", "0")]), Presence::Unknown);
        assert_eq!(of(&[]), Presence::Unknown);
    }

    #[test]
    fn an_output_is_traced_to_its_gpu_whatever_x_calls_it() {
        let devices = tempfile::tempdir().unwrap();
        for (port, status, serial, id) in [
            ("0000:01:00.0/drm/card0/card0-DP-1", "connected", 1, "90"),
            ("0000:01:00.0/drm/card0/card0-DP-2", "connected", 0, "95"),
            ("0000:01:00.0/drm/card0/card0-DP-3", "disconnected", 2, "99"),
            ("0000:0a:00.0/drm/card1/card1-DP-5", "connected", 2, "90"),
            ("0000:0a:00.0/drm/card1/card1-HDMI-A-2", "connected", 0, "104"),
        ] {
            let port = devices.path().join(port);
            fs::create_dir_all(&port).unwrap();
            fs::write(port.join("status"), status).unwrap();
            fs::write(port.join("connector_id"), id).unwrap();
            fs::write(port.join("edid"), [serial; 256]).unwrap();
        }
        let all = Vec::from_iter(connectors(devices.path()));
        let bus = |name, edid: &[u8], id| behind_output(&all, name, edid, id).map(|pci| pci[1]);
        assert_eq!(bus("DP-1", &[2; 128], Some(90)), Some(10));
        assert_eq!(bus("DisplayPort-0", &[1; 256], None), Some(1));
        assert_eq!(bus("HDMI-1-1", &[0; 128], Some(104)), Some(10));
        assert_eq!(bus("DP-2", &[0; 128], None), None);
        assert_eq!(bus("HDMI-A-2", &[], None), Some(10));
        assert_eq!(bus("DP-3", &[], None), None);
    }
}
