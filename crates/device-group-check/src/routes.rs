//! The ways in which a group can draw and present.

use bevy::prelude::*;
use bevy_device_group::prelude::*;

#[derive(Clone)]
pub struct RoutePlan {
    strategy: Strategy,
    mode: Option<GroupPresentMode>,
    /// The one device that draws, and its name.
    pub alone: Option<(usize, String)>,
}

/// Each device alone comes first, because the others are judged by those pictures.
pub fn all(status: &DeviceGroupStatus) -> Vec<RoutePlan> {
    let alone = |device| RoutePlan { strategy: Strategy::Single, mode: None, alone: device };
    if status.devices.is_empty() {
        return vec![alone(None)];
    }
    let mut modes: Vec<_> =
        status.windows.iter().flat_map(|it| it.offered_modes.iter().map(Some)).collect();
    modes.extend(modes.is_empty().then_some(None));
    let shared = [Strategy::Split, Strategy::Alternate, Strategy::PerCamera]
        .into_iter()
        .filter(|_| status.devices.len() > 1)
        .flat_map(|strategy| {
            modes.iter().map(move |&mode| RoutePlan { strategy, mode, alone: None })
        });
    status.devices.iter().cloned().enumerate().map(Some).map(alone).chain(shared).collect()
}

impl RoutePlan {
    pub fn begin(&self, world: &mut World) {
        let mut config = world.resource_mut::<DeviceGroupConfig>();
        config.strategy = self.strategy;
        config.active = self.alone.as_ref().map_or(DeviceMask::ALL, |it| DeviceMask::only(it.0));
        world.insert_resource(PresentModeRequest::prefer(self.mode));
    }

    pub fn name(&self) -> String {
        match (&self.alone, self.mode) {
            (Some((device, _)), _) => format!("device {device} alone"),
            (None, Some(mode)) => format!("{}, {mode}", self.strategy),
            (None, None) => self.strategy.to_string(),
        }
    }

    /// The variables that ask for it. None picks any device but the first to draw alone.
    pub fn setting(&self) -> Option<String> {
        let mode = self.mode.map(|mode| format!(" DEVICE_GROUP_PRESENT={mode}"));
        let setting =
            format!("DEVICE_GROUP_STRATEGY={}{}", self.strategy, mode.unwrap_or_default());
        self.alone.as_ref().is_none_or(|alone| alone.0 == 0).then_some(setting)
    }
}
