//! The `DEVICE_GROUP_*` variables, which override the resources' starting values.

use std::ffi::OsString;

use bevy_ecs::world::World;
use device_group_plan::env::{Variables, variable};

use crate::{
    DeviceGroupConfig, DeviceGroupError, DeviceSelection, GroupPresentMode, PresentModeRequest,
    Strategy,
};

fn apply_to(
    variables: &Variables<impl Fn(&'static str) -> Option<OsString>>,
    config: &mut DeviceGroupConfig,
    request: &mut PresentModeRequest,
) -> Result<(), DeviceGroupError> {
    config.devices = variables.devices(config.devices)?;
    variables.displays()?.into_iter().for_each(|displays| config.displays = displays);
    config.strategy =
        variables.one_of("DEVICE_GROUP_STRATEGY", &Strategy::NAMES)?.unwrap_or(config.strategy);
    let modes = GroupPresentMode::NAMES.map(|(name, mode)| (name, Some(mode)));
    if let Some(mode) =
        variables.one_of("DEVICE_GROUP_PRESENT", &[&[("auto", None)], &modes[..]].concat())?
    {
        request.modes = mode.into_iter().collect();
    }
    config.hints = variables
        .one_of("DEVICE_GROUP_HINTS", &[("on", true), ("off", false)])?
        .unwrap_or(config.hints);
    if let Some(path) = variables.0("DEVICE_GROUP_TRACE").filter(|path| !path.is_empty()) {
        config.trace = Some(path.into());
    }
    Ok(())
}

/// Applies the variables to the game's resources, and gives the devices that they then ask for.
pub fn apply(world: &mut World) -> Result<DeviceSelection, DeviceGroupError> {
    let mut config = world.get_resource_or_init::<DeviceGroupConfig>().clone();
    let request = &mut world.get_resource_or_init::<PresentModeRequest>();
    apply_to(&Variables(variable), &mut config, request)?;
    let selection = config.devices;
    world.insert_resource(config);
    Ok(selection)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Topology;

    fn with(
        set: &[(&str, &str)],
    ) -> Result<(DeviceGroupConfig, PresentModeRequest), DeviceGroupError> {
        let mut out = (
            DeviceGroupConfig::default().with_strategy(Strategy::Split),
            PresentModeRequest::require([GroupPresentMode::Sum]),
        );
        let get = |name: &'static str| {
            set.iter().find(|pair| name.ends_with(pair.0)).map(|pair| pair.1.into())
        };
        apply_to(&Variables(get), &mut out.0, &mut out.1).map(|()| out)
    }

    #[test]
    fn case_spaces_and_underscores_do_not_matter() {
        let (config, request) = with(&[
            ("DEVICES", " Virtual:3 "),
            ("TOPOLOGY", "WALL"),
            ("STRATEGY", "per_camera"),
            ("PRESENT", "Local_Multi-Device"),
            ("HINTS", "Off"),
        ])
        .unwrap();
        assert_eq!(config.devices, DeviceSelection::Virtual { count: 3, topology: Topology::Wall });
        assert_eq!((config.strategy, config.hints), (Strategy::PerCamera, false));
        assert_eq!(request, PresentModeRequest::require([GroupPresentMode::LocalMultiDevice]));
    }

    #[test]
    fn linked_takes_a_list_of_gpus() {
        let (config, _) = with(&[("DEVICES", "Linked:Radeon,2")]).unwrap();
        assert_eq!(config.devices, DeviceSelection::LinkedOnly("radeon,2"));
        assert!(with(&[("DEVICES", "linked:")]).is_err());
    }

    #[test]
    fn displays_keep_their_names_as_typed() {
        let (config, _) = with(&[("DISPLAYS", " My_Panel = 0, DP-5=Radeon,")]).unwrap();
        let wanted =
            DeviceGroupConfig::default().with_display("My_Panel", 0).with_display("DP-5", "Radeon");
        assert_eq!(config.displays, wanted.displays);
    }

    #[test]
    fn empty_means_unset_and_auto_does_not() {
        assert_eq!(with(&[("STRATEGY", " "), ("PRESENT", "")]), with(&[]));
        let (config, request) = with(&[("STRATEGY", "auto"), ("PRESENT", "auto")]).unwrap();
        assert!(config.strategy == Strategy::Auto && request.modes.is_empty());
    }

    #[test]
    fn a_bad_value_names_its_variable_and_the_choices() {
        for (name, value, choice) in [
            ("DEVICES", "virtual:9", "virtual:N"),
            ("DEVICES", "virtual:0", "linked"),
            ("STRATEGY", "afr", "per-camera"),
            ("PRESENT", "x", "remote"),
            ("TOPOLOGY", "ring", "wall"),
            ("HINTS", "0", "off"),
            ("DISPLAYS", "DP-1=0,DP-5", "DP-1=0,DP-5=1"),
        ] {
            let message = with(&[(name, value)]).unwrap_err().to_string();
            assert!(
                [&format!("DEVICE_GROUP_{name}"), value, choice]
                    .iter()
                    .all(|part| message.contains(part)),
                "{message}"
            );
        }
    }
}
