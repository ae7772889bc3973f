//! The `DEVICE_GROUP_*` variables, which override the resources' starting values.

use std::{
    ffi::OsString,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use bevy_ecs::world::World;

use crate::{
    DeviceGroupConfig, DeviceGroupError, DeviceSelection, GroupPresentMode, MAX_DEVICES,
    PresentModeRequest, Strategy, Topology,
};

const TOPOLOGIES: [(&str, Topology); 3] =
    [("bridge", Topology::Bridge), ("peer", Topology::Peer), ("wall", Topology::Wall)];

static ARE_IGNORED: AtomicBool = AtomicBool::new(false);

/// Makes this process ignore the `DEVICE_GROUP_*` and `VKLINK_*` variables, so that only the game's own
/// settings count. Call it before the app runs, and before any [`survey`](crate::survey).
pub fn ignore_env() {
    ARE_IGNORED.store(true, Relaxed);
}

pub fn is_ignored() -> bool {
    ARE_IGNORED.load(Relaxed)
}

fn variable(name: &'static str) -> Option<OsString> {
    std::env::var_os(name).filter(|_| !is_ignored())
}

struct Variables<F>(F);

impl<F: Fn(&'static str) -> Option<OsString>> Variables<F> {
    fn parse<T>(
        &self,
        name: &'static str,
        valid: String,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, DeviceGroupError> {
        let value = self.0(name).unwrap_or_default().to_string_lossy().into_owned();
        match value.trim().to_ascii_lowercase().replace('_', "-").as_str() {
            "" => Ok(None),
            text => parse(text).map(Some).ok_or(DeviceGroupError::Variable { name, value, valid }),
        }
    }

    fn one_of<T: Copy>(
        &self,
        name: &'static str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, DeviceGroupError> {
        let valid = choices.iter().map(|choice| choice.0).collect::<Vec<_>>().join(", ");
        self.parse(name, valid, |text| {
            choices.iter().find(|choice| choice.0 == text).map(|choice| choice.1)
        })
    }

    fn devices(&self, mut selection: DeviceSelection) -> Result<DeviceSelection, DeviceGroupError> {
        let wired = match selection {
            DeviceSelection::Virtual { topology, .. } => topology,
            _ => Topology::default(),
        };
        let valid = format!(
            "auto, single, linked, linked:GPU,GPU (by number or name), virtual:N (N from 1 to {MAX_DEVICES})"
        );
        let named = self.parse("DEVICE_GROUP_DEVICES", valid, |text| match text {
            "auto" => Some(DeviceSelection::Auto),
            "single" => Some(DeviceSelection::Single),
            "linked" => Some(DeviceSelection::Linked),
            _ if let Some(gpus) = text.strip_prefix("linked:") => {
                let gpus = Some(gpus.trim()).filter(|gpus| !gpus.is_empty())?;
                Some(DeviceSelection::linked_only(gpus))
            }
            _ => {
                let count = text
                    .strip_prefix("virtual:")?
                    .parse()
                    .ok()
                    .filter(|count| (1..=MAX_DEVICES as u32).contains(count))?;
                Some(DeviceSelection::Virtual { count, topology: wired })
            }
        })?;
        selection = named.unwrap_or(selection);
        if let (Some(named), DeviceSelection::Virtual { topology, .. }) =
            (self.one_of("DEVICE_GROUP_TOPOLOGY", &TOPOLOGIES)?, &mut selection)
        {
            *topology = named;
        }
        Ok(selection)
    }

    fn apply(
        &self,
        config: &mut DeviceGroupConfig,
        request: &mut PresentModeRequest,
    ) -> Result<(), DeviceGroupError> {
        config.devices = self.devices(config.devices)?;
        config.strategy =
            self.one_of("DEVICE_GROUP_STRATEGY", &Strategy::NAMES)?.unwrap_or(config.strategy);
        let modes = GroupPresentMode::NAMES.map(|(name, mode)| (name, Some(mode)));
        if let Some(mode) =
            self.one_of("DEVICE_GROUP_PRESENT", &[&[("auto", None)], &modes[..]].concat())?
        {
            request.modes = mode.into_iter().collect();
        }
        config.hints = self
            .one_of("DEVICE_GROUP_HINTS", &[("on", true), ("off", false)])?
            .unwrap_or(config.hints);
        if let Some(path) = self.0("DEVICE_GROUP_TRACE").filter(|path| !path.is_empty()) {
            config.trace = Some(path.into());
        }
        Ok(())
    }
}

/// Applies the variables to the game's resources, and gives the devices that they then ask for.
pub fn apply(world: &mut World) -> Result<DeviceSelection, DeviceGroupError> {
    let mut config = world.get_resource_or_init::<DeviceGroupConfig>().clone();
    let request = &mut world.get_resource_or_init::<PresentModeRequest>();
    Variables(variable).apply(&mut config, request)?;
    let selection = config.devices;
    world.insert_resource(config);
    Ok(selection)
}

impl DeviceSelection {
    /// This selection as `DEVICE_GROUP_DEVICES` and `DEVICE_GROUP_TOPOLOGY` change it. The plugin
    /// does this itself; call it to [`survey`](crate::survey) the devices that the plugin would use.
    pub fn with_env(self) -> Result<Self, DeviceGroupError> {
        Variables(variable).devices(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        Variables(get).apply(&mut out.0, &mut out.1).map(|()| out)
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
