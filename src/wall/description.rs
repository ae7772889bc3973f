//! What a game says of its wall.

use bevy_ecs::{component::Component, reflect::ReflectComponent};
use bevy_math::{IVec2, UVec2, Vec3};
use bevy_reflect::{Reflect, std_traits::ReflectDefault};

/// Shows this camera's window on a wall of displays. The plugin opens a window on each, and draws it on the GPU
/// that the display is plugged into.
///
/// The game goes on seeing one window, now as large as the wall, in which its cameras, UI and picking work as before.
/// The default is every monitor, arranged as on the desktop. Changing or removing the component takes effect at once.
#[derive(Component, Debug, Clone, PartialEq, Default, Reflect)]
#[reflect(Component, Default)]
#[non_exhaustive]
pub struct DisplayWall {
    /// All are in one flat picture, or all in space. With none, the wall is the desktop.
    pub displays: Vec<WallDisplay>,
    /// For displays in space, where the viewer's eye is, in the camera's own space. Head tracking moves this.
    pub eye: Vec3,
}

/// One display of a [`DisplayWall`].
#[derive(Debug, Clone, PartialEq, Reflect)]
#[non_exhaustive]
pub struct WallDisplay {
    /// The monitor that it fills, by the name that the `report` example shows. With none it is an ordinary window,
    /// which is how to try a wall on one monitor.
    pub monitor: Option<String>,
    /// The pixels that are drawn for it. They are scaled if the monitor has another number.
    pub size: UVec2,
    /// What it shows.
    pub place: DisplayPlace,
}

/// What a display shows. Where two show the same, as overlapping projectors do, they fade into each other.
#[derive(Debug, Clone, Copy, PartialEq, Reflect)]
#[non_exhaustive]
pub enum DisplayPlace {
    /// A rectangle of one flat picture, with its top left corner at this pixel. Leave gaps for bezels.
    Flat(UVec2),
    /// What the eye sees through a rectangle with these corners, as in a CAVE. They are in the camera's own space:
    /// X is to the right, Y is up, and the camera looks along −Z.
    InSpace {
        /// As the viewer sees it.
        bottom_left: Vec3,
        /// As the viewer sees it.
        bottom_right: Vec3,
        /// As the viewer sees it.
        top_left: Vec3,
    },
}

impl DisplayWall {
    /// A wall of these displays.
    pub fn new(displays: impl IntoIterator<Item = WallDisplay>) -> Self {
        Self { displays: displays.into_iter().collect(), eye: Vec3::ZERO }
    }

    /// A flat wall of displays of one `size`, row by row from the top left. `gap` is the pixels that the bezels hide
    /// between two of them, or if it is negative those by which projectors overlap.
    pub fn grid<Name: Into<String>>(
        monitors: impl IntoIterator<Item = Option<Name>>,
        columns: u32,
        size: UVec2,
        gap: IVec2,
    ) -> Self {
        let (columns, pitch) = (columns.max(1), size.saturating_add_signed(gap));
        Self::new(monitors.into_iter().zip(0..).map(|(monitor, at): (_, u32)| {
            let corner = UVec2::new(at % columns, at / columns).saturating_mul(pitch);
            WallDisplay {
                monitor: monitor.map(Into::into),
                size,
                place: DisplayPlace::Flat(corner),
            }
        }))
    }
}

impl WallDisplay {
    /// An ordinary window, until it is put [on a monitor](Self::on_monitor).
    pub fn new(size: UVec2, place: DisplayPlace) -> Self {
        Self { monitor: None, size, place }
    }

    /// Sets [`monitor`](Self::monitor).
    #[must_use]
    pub fn on_monitor(self, name: impl Into<String>) -> Self {
        Self { monitor: Some(name.into()), ..self }
    }
}

/// What is wrong with a wall, or with its file. It names the display, by its number from 1 and its monitor.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct WallError(pub(super) String);

impl WallError {
    pub(super) fn of_display(index: usize, monitor: Option<&str>, problem: &str) -> Self {
        let monitor = monitor.map(|name| format!(" (`{name}`)")).unwrap_or_default();
        Self(format!("display {}{monitor}: {problem}", index + 1))
    }
}
