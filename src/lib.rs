#![doc = include_str!("../README.md")]

mod camera;
mod config;
#[cfg(vulkan)]
mod convert;
#[cfg(vulkan)]
mod desktop;
pub mod diagnostics;
#[cfg(all(vulkan, feature = "bevy_render"))]
mod engine;
mod env;
mod messages;
#[cfg(vulkan)]
pub mod native;
#[cfg(feature = "overlay")]
mod overlay;
#[cfg_attr(vulkan, path = "platform/with_vulkan.rs")]
#[cfg_attr(not(vulkan), path = "platform/without_vulkan.rs")]
mod platform;
mod plugin;
#[cfg(vulkan)]
mod render;
mod schedule;
#[cfg(feature = "bevy_render")]
mod split_safe;
mod status;
mod survey;
#[cfg(vulkan)]
mod unplugging;
#[cfg(vulkan)]
mod version;
#[cfg(feature = "bevy_render")]
mod wall;

#[cfg(vulkan)]
pub use ash;
pub use camera::{DeviceAffinity, DeviceRenderAreas};
pub use config::{Balancing, DeviceGroupConfig, PresentModeRequest};
pub use device_group_plan::{
    AutoChoice, BrokenRule, DeviceGroupError, DeviceMask, DeviceSelection, DeviceSource,
    GroupPresentMode, GroupPresentModes, MAX_DEVICES, PassPolicy, PassStatus, Reason, SplitAxis,
    Strategy, Topology, env::ignore_env,
};
pub use messages::{CaptureWindow, DeviceGroupLost, WindowCaptured};
#[cfg(feature = "overlay")]
pub use overlay::{DeviceGroupOverlay, DeviceGroupOverlayPlugin};
pub use plugin::DeviceGroupPresentPlugin;
pub use schedule::{DeviceGroupApp, DeviceGroupRender, DeviceGroupSystems};
#[cfg(feature = "bevy_render")]
pub use split_safe::{SplitSafeDispatches, SplitSafePasses};
pub use status::{
    DeviceGroupStatus, FrameLockStatus, GroupCapabilities, ImageStatus, WindowStatus,
};
pub use survey::{
    GroupInfo, LinkSpeed, MonitorInfo, PeerFeatures, measure_links, monitors, survey,
};
#[cfg(feature = "bevy_render")]
pub use wall::{DisplayPlace, DisplayWall, WallDisplay, WallError};

/// The other platforms' file, so that its tests run here too.
#[cfg(all(test, vulkan))]
#[path = "platform/without_vulkan.rs"]
mod without_vulkan;

/// What most games need.
pub mod prelude {
    #[cfg(feature = "overlay")]
    pub use crate::DeviceGroupOverlayPlugin;
    #[cfg(feature = "bevy_render")]
    pub use crate::DisplayWall;
    pub use crate::{
        Balancing, DeviceAffinity, DeviceGroupConfig, DeviceGroupPresentPlugin, DeviceGroupStatus,
        DeviceMask, DeviceRenderAreas, DeviceSelection, GroupPresentMode, PresentModeRequest,
        SplitAxis, Strategy, Topology,
    };
}

/// The later pages of the manual, so that their code is compiled too.
#[cfg(all(doctest, feature = "overlay"))]
#[doc = include_str!("../docs/configuration.md")]
#[doc = include_str!("../docs/bevy-effects.md")]
#[doc = include_str!("../docs/compute.md")]
#[doc = include_str!("../docs/drawing-with-ash.md")]
#[doc = include_str!("../docs/walls.md")]
#[doc = include_str!("../docs/without-a-window.md")]
struct Manual;
