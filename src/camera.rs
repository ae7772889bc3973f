//! Components of camera entities.

use bevy_ecs::{component::Component, reflect::ReflectComponent};
use bevy_math::URect;
use bevy_reflect::Reflect;

use crate::{DeviceMask, MAX_DEVICES};

/// The devices that may render this camera.
///
/// Cameras that blend over one another share their pixels' devices, so they need a device in common.
#[derive(Component, Debug, Clone, Copy, PartialEq, Eq, Reflect)]
#[cfg_attr(feature = "serialize", derive(serde::Serialize, serde::Deserialize))]
#[reflect(Component)]
pub struct DeviceAffinity(pub DeviceMask);

/// Where each device drew this camera in the last frame that was rendered. The plugin keeps it on
/// every `Camera` entity; the areas tile the camera's viewport.
#[derive(Component, Debug, Clone, Copy, PartialEq, Eq, Default, Reflect)]
#[reflect(Component)]
pub struct DeviceRenderAreas {
    mask: DeviceMask,
    areas: [URect; MAX_DEVICES],
}

impl DeviceRenderAreas {
    #[cfg(vulkan)]
    pub(crate) fn new(areas: &device_group_plan::layout::Areas) -> Self {
        Self { mask: areas.mask, areas: areas.rects.map(crate::convert::bevy_rect) }
    }

    /// The devices that draw the camera. Empty if it is inactive or has no pixels.
    pub fn mask(&self) -> DeviceMask {
        self.mask
    }

    /// One device's area, in physical pixels of the render target.
    pub fn get(&self, device: usize) -> Option<URect> {
        self.areas.get(device).copied().filter(|_| self.mask.contains(device))
    }

    /// Each drawing device with its area.
    pub fn iter(&self) -> impl Iterator<Item = (usize, URect)> + '_ {
        self.mask.iter().filter_map(|device| Some((device, self.get(device)?)))
    }
}
