//! The plugin, and its start-up.

use bevy_app::{App, First, Plugin};
use bevy_diagnostic::{Diagnostic, RegisterDiagnostic};
use bevy_ecs::prelude::*;

use crate::{render::report, *};

/// Renders the game on every device of a Vulkan device group. Add it anywhere after
/// `DefaultPlugins`.
///
/// With Bevy's renderer in the app, that renderer moves onto the group; where there is no group, the
/// plugin stands aside. Without it, the plugin runs a render thread of its own, and the game draws
/// with a [`Painter`](native::Painter). Either way a frame goes like this:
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
            .add_message::<WindowCaptured>()
            .add_systems(First, report::receive.after(bevy_ecs::message::MessageUpdateSystems));
        for path in diagnostics::GPU_TIME
            .iter()
            .chain([&diagnostics::GATHER_TIME, &diagnostics::PRESENT_INTERVAL])
        {
            app.register_diagnostic(Diagnostic::new(path.clone()).with_suffix("ms"));
        }
        report::connect(app.world_mut());

        #[cfg(feature = "bevy_render")]
        if engine::is_in(app) {
            return engine::build(app);
        }
        render::own_app::build(app);
    }

    fn finish(&self, app: &mut App) {
        if let Err(error) = start(app) {
            report::fail_outside_a_frame(app.world_mut(), error);
        }
    }

    fn cleanup(&self, app: &mut App) {
        render::own_app::move_to_thread(app);
    }
}

fn start(app: &mut App) -> Result<(), DeviceGroupError> {
    let selection = env::apply(app.world_mut())?;
    #[cfg(feature = "bevy_render")]
    if engine::is_in(app) {
        return engine::start(app);
    }
    if app.sub_apps().sub_apps.keys().any(|label| format!("{label:?}") == "RenderApp") {
        return Err(DeviceGroupError::Setup(
            "Bevy's renderer is in the app: turn on the `bevy_render` feature of bevy_device_group",
        ));
    }
    render::own_app::start(app, selection)
}
