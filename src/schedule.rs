//! The labels by which a game orders its own systems among the plugin's.

use bevy_app::AppLabel;
use bevy_ecs::schedule::{ScheduleLabel, SystemSet};

/// The plugin's own render sub-app. It exists only in an app without Bevy's renderer.
#[derive(AppLabel, Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct DeviceGroupApp;

/// The schedule that [`DeviceGroupApp`] runs for each frame, on the render thread.
#[derive(ScheduleLabel, Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct DeviceGroupRender;

/// The stages of a frame, in order: in [`DeviceGroupRender`], or in Bevy's `Render` schedule.
///
/// In a Bevy game that the CPU limits, a worker thread records and presents each frame while the render
/// thread starts the next. A system that is ordered by these sets can then rely on less:
///
/// - After [`Record`](Self::Record), wgpu has submitted the frame, but the devices may not have it yet.
/// - After [`Present`](Self::Present), the frame is with the worker and may not have been presented. What the
///   game has been told is of the frame before.
/// - If the worker is still busy at [`Negotiate`](Self::Negotiate), that stage and
///   [`AssignAreas`](Self::AssignAreas) do their work inside `Record`, just before wgpu submits.
///
/// Either way, a frame is planned before it is submitted, frames are presented in order, and wgpu's own
/// waits and callbacks cover the work of every device.
#[derive(SystemSet, Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DeviceGroupSystems {
    /// Surfaces and swapchains are brought up to date, and each window gets a strategy and a mode.
    Negotiate,
    /// Each camera gets its area on each device.
    AssignAreas,
    /// The cameras are drawn.
    Record,
    /// The pictures are sent on their way to the screen, and the game is told.
    Present,
}
