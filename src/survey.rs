//! Looking at a machine's device groups without starting an app.

use ash::vk::PeerMemoryFeatureFlags;

use crate::{
    DeviceGroupError, DeviceSelection, DeviceSource, GroupCapabilities,
    vulkan::{gpu::Gpu, group::Instance, link},
};

/// A device group that the plugin could use.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct GroupInfo {
    /// Where the devices come from.
    pub source: DeviceSource,
    /// The devices' names, by index.
    pub devices: Vec<String>,
    /// Whether the driver renders on the CPU.
    pub software: bool,
    /// As [`DeviceGroupStatus::notes`](crate::DeviceGroupStatus::notes).
    pub notes: Vec<String>,
    /// What the group can present.
    pub capabilities: GroupCapabilities,
    /// What each device can do with each other device's memory.
    pub peers: Vec<PeerFeatures>,
}

/// What one device can do with another's instance of a heap.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerFeatures {
    /// The memory heap.
    pub heap: u32,
    /// The device that accesses the memory.
    pub local: u32,
    /// The device that holds it.
    pub remote: u32,
    /// What is allowed.
    pub features: PeerMemoryFeatureFlags,
}

/// Lists the groups that `selection` chooses from, the one that the plugin would take first.
pub fn survey(selection: DeviceSelection) -> Result<Vec<GroupInfo>, DeviceGroupError> {
    let groups = match selection {
        DeviceSelection::Single => vec![Instance::new(selection)?.select(selection)?],
        _ => Instance::new(selection)?.groups()?,
    };
    groups.into_iter().map(|group| Ok(describe(&*Gpu::plain(group)?))).collect()
}

/// How fast one device's pixels reach another.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct LinkSpeed {
    /// The sending device.
    pub from: usize,
    /// The receiving device.
    pub to: usize,
    /// From the start of a copy to its arrival. Through host memory, that is two links in turn.
    pub bytes_per_second: f64,
}

/// Times copies to and from device 0 of the group that `selection` chooses. It takes a few
/// milliseconds a device.
pub fn measure_links(selection: DeviceSelection) -> Result<Vec<LinkSpeed>, DeviceGroupError> {
    let gpu = Gpu::plain(Instance::new(selection)?.select(selection)?)?;
    let measure = |(from, to)| {
        let seconds = link::seconds_per_byte(&gpu, from, to)?;
        Ok(LinkSpeed { from, to, bytes_per_second: 1.0 / f64::from(seconds) })
    };
    gpu.all().iter().skip(1).flat_map(|other| [(other, 0), (0, other)]).map(measure).collect()
}

fn describe(gpu: &Gpu) -> GroupInfo {
    let count = gpu.all().len() as u32;
    let pairs = || {
        (0..count)
            .flat_map(|local| (0..count).map(move |remote| (local, remote)))
            .filter(|(local, remote)| local != remote)
    };
    let peers = (0..gpu.group.memory.memory_heap_count).flat_map(|heap| {
        pairs().map(move |(local, remote)| {
            // SAFETY: the heap exists, and the two device indices exist and differ.
            let features =
                unsafe { gpu.device.get_device_group_peer_memory_features(heap, local, remote) };
            PeerFeatures { heap, local, remote, features }
        })
    });
    GroupInfo {
        source: gpu.group.instance.source,
        devices: gpu.group.names.clone(),
        software: gpu.group.is_software(),
        notes: gpu.group.instance.notes(),
        capabilities: gpu.capabilities,
        peers: peers.collect(),
    }
}
