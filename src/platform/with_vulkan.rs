//! Start-up and surveys, on the platforms that can have a device group.

use bevy_app::{App, First};
use bevy_ecs::prelude::*;
use bevy_math::{IRect, IVec2};
use device_group_plan::env::{Variables, variable};

#[cfg(feature = "bevy_render")]
use crate::engine;
use device_group_vulkan::{Result, gpu::Gpu, group::Instance, link, monitors};

use crate::{
    DeviceGroupApp, DeviceGroupError, DeviceSelection, GroupInfo, LinkSpeed, MonitorInfo,
    PeerFeatures, desktop, env,
    render::{own_app, report},
    unplugging,
};

pub fn build(app: &mut App) {
    app.add_systems(First, report::receive.after(bevy_ecs::message::MessageUpdateSystems));
    app.add_systems(First, desktop::refresh_wayland_windows.after(report::receive));
    app.add_observer(unplugging::keep_windows);
    report::connect(app.world_mut());
    #[cfg(feature = "bevy_render")]
    if engine::is_in(app) {
        crate::wall::build(app);
        return engine::build(app);
    }
    own_app::build(app);
}

#[cfg(feature = "bevy_render")]
pub use engine::is_ready;

#[cfg(not(feature = "bevy_render"))]
pub fn is_ready(_: &App) -> bool {
    true
}

pub fn finish(app: &mut App) {
    if let Err(error) = start(app) {
        report::fail_outside_a_frame(app.world_mut(), error);
    }
}

pub fn cleanup(app: &mut App) {
    own_app::move_to_thread(app);
}

fn start(app: &mut App) -> Result<()> {
    let selection = env::apply(app.world_mut())?;
    // The plugin has a sub-app of its own if it has seen no renderer of Bevy's to take over.
    #[cfg(feature = "bevy_render")]
    if engine::is_in(app) && app.get_sub_app(DeviceGroupApp).is_none() {
        return engine::start(app);
    }
    if !app.sub_apps().sub_apps.keys().any(|label| format!("{label:?}") == "RenderApp") {
        return own_app::start(app, selection);
    }
    let mistake = match cfg!(feature = "bevy_render") {
        true => {
            "DeviceGroupPresentPlugin was added before Bevy's RenderPlugin. Add it right after DefaultPlugins: \
                 `.add_plugins(DefaultPlugins).add_plugins(DeviceGroupPresentPlugin)`"
        }
        false => {
            "Bevy's renderer is in the app: turn on the `bevy_render` feature of bevy_device_group"
        }
    };
    if selection != DeviceSelection::Auto {
        return Err(DeviceGroupError::Setup(mistake));
    }
    app.remove_sub_app(DeviceGroupApp);
    report::leave_to_stock(app.world_mut(), &DeviceGroupError::Setup(mistake));
    Ok(())
}

pub fn survey(selection: DeviceSelection) -> Result<Vec<GroupInfo>> {
    let groups = match selection {
        DeviceSelection::Single => vec![Instance::new(selection)?.select(selection)?],
        _ => Instance::new(selection)?.groups()?,
    };
    groups.into_iter().map(|group| Ok(describe(&*Gpu::plain(group)?))).collect()
}

pub fn monitors() -> Result<Vec<MonitorInfo>> {
    let all = monitors::Desktop::default().monitors();
    let gpus = monitors::gpus_of(&all, &Variables(variable).displays()?.unwrap_or_default())?;
    let rect = |ash::vk::Rect2D { offset, extent }| {
        let min = IVec2::new(offset.x, offset.y);
        IRect { min, max: min + IVec2::new(extent.width as i32, extent.height as i32) }
    };
    let describe = |(it, gpu): (monitors::Monitor, _)| MonitorInfo {
        rect: it.rect.map(rect),
        name: it.name,
        gpu,
    };
    Ok(all.into_iter().zip(gpus).map(describe).collect())
}

pub fn measure_links(selection: DeviceSelection) -> Result<Vec<LinkSpeed>> {
    let gpu = Gpu::plain(Instance::new(selection)?.select(selection)?)?;
    let measure = |(from, to)| {
        let bytes_per_second = 1.0 / f64::from(link::seconds_per_byte(&gpu, from, to)?);
        let (latency, (submit, wait)) =
            (link::latency(&gpu, from, to)?, link::submit_and_wait(&gpu, from, to)?);
        Ok(LinkSpeed { from, to, bytes_per_second, latency, wait, submit })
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
        capabilities: crate::convert::capabilities(&gpu.capabilities),
        peers: peers.collect(),
    }
}
