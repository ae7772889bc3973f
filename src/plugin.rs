//! The plugin.

use bevy_app::{App, Plugin};
use bevy_diagnostic::{Diagnostic, RegisterDiagnostic};

use crate::*;

/// Renders the game on every device of a Vulkan device group. Add it anywhere after
/// `DefaultPlugins`.
///
/// With Bevy's renderer in the app, that renderer moves onto the group; where there is no group, the
/// plugin stands aside, as it always does on the web and on Apple's and Android's systems. Without it, the
/// plugin runs a render thread of its own, and the game draws with a [`Painter`](native::Painter).
/// Either way a frame goes like this:
///
/// ```text
/// main thread    | update n+1                                   | extract |
/// render thread  | negotiate | assign areas | record | present n |
/// device 0                                      | its area of n | copy |
/// device 1                                      | its area of n | copy |
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct DeviceGroupPresentPlugin;

impl Plugin for DeviceGroupPresentPlugin {
    fn build(&self, app: &mut App) {
        add_interface(app);
        platform::build(app);
    }

    fn ready(&self, app: &App) -> bool {
        platform::is_ready(app)
    }

    fn finish(&self, app: &mut App) {
        platform::finish(app);
    }

    fn cleanup(&self, app: &mut App) {
        platform::cleanup(app);
    }
}

/// Adds what a game's own systems use, which is the same on every platform.
fn add_interface(app: &mut App) {
    app.init_resource::<DeviceGroupConfig>()
        .init_resource::<PresentModeRequest>()
        .init_resource::<DeviceGroupStatus>()
        .register_type::<DeviceGroupConfig>()
        .register_type::<PresentModeRequest>()
        .register_type::<DeviceGroupStatus>()
        .register_type::<DeviceAffinity>()
        .register_type::<DeviceRenderAreas>()
        .add_message::<DeviceGroupLost>()
        .add_message::<CaptureWindow>()
        .add_message::<WindowCaptured>();
    #[cfg(feature = "bevy_render")]
    app.init_resource::<SplitSafePasses>()
        .init_resource::<SplitSafeDispatches>()
        .register_type::<DisplayWall>()
        .register_type::<SplitSafeDispatches>()
        .register_type::<SplitSafePasses>();
    for path in diagnostics::GPU_TIME
        .iter()
        .chain([&diagnostics::GATHER_TIME, &diagnostics::PRESENT_INTERVAL])
    {
        app.register_diagnostic(Diagnostic::new(path.clone()).with_suffix("ms"));
    }
}
