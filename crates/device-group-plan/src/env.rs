//! Reading the `DEVICE_GROUP_*` variables.

use std::{
    ffi::OsString,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use crate::{DeviceGroupError, DeviceSelection, MAX_DEVICES, Topology};

const TOPOLOGIES: [(&str, Topology); 3] =
    [("bridge", Topology::Bridge), ("peer", Topology::Peer), ("wall", Topology::Wall)];

static ARE_IGNORED: AtomicBool = AtomicBool::new(false);

/// Makes this process ignore the `DEVICE_GROUP_*` and `VKLINK_*` variables, so that only the game's own
/// settings count. Call it before the app runs, and before any `survey`.
pub fn ignore_env() {
    ARE_IGNORED.store(true, Relaxed);
}

/// Whether [`ignore_env`] has been called.
pub fn is_ignored() -> bool {
    ARE_IGNORED.load(Relaxed)
}

/// The value of one of the process's variables, unless they are ignored.
pub fn variable(name: &'static str) -> Option<OsString> {
    std::env::var_os(name).filter(|_| !is_ignored())
}

/// Reads settings through a function that gives each variable's value.
pub struct Variables<F>(pub F);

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

    /// The choice that a variable names, whatever its case and spaces. `None` if it is unset or empty.
    pub fn one_of<T: Copy>(
        &self,
        name: &'static str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, DeviceGroupError> {
        let valid = choices.iter().map(|choice| choice.0).collect::<Vec<_>>().join(", ");
        self.parse(name, valid, |text| {
            choices.iter().find(|choice| choice.0 == text).map(|choice| choice.1)
        })
    }

    /// The pairs of a monitor and a GPU in `DEVICE_GROUP_DISPLAYS`. `None` if it is unset or empty.
    pub fn displays(&self) -> Result<Option<Vec<(String, String)>>, DeviceGroupError> {
        let name = "DEVICE_GROUP_DISPLAYS";
        let value = self.0(name).unwrap_or_default().to_string_lossy().into_owned();
        let pair = |text: &str| {
            let (monitor, gpu) = text.rsplit_once('=').map(|it| (it.0.trim(), it.1.trim()))?;
            (!monitor.is_empty() && !gpu.is_empty()).then(|| (monitor.into(), gpu.into()))
        };
        let pairs: Option<Vec<_>> =
            value.split(',').filter(|text| !text.trim().is_empty()).map(pair).collect();
        let valid =
            "MONITOR=GPU pairs, such as DP-1=0,DP-5=1, with each GPU by number or name".into();
        let pairs = pairs.ok_or(DeviceGroupError::Variable { name, value, valid })?;
        Ok(Some(pairs).filter(|pairs| !pairs.is_empty()))
    }

    /// A selection as `DEVICE_GROUP_DEVICES` and `DEVICE_GROUP_TOPOLOGY` change it.
    pub fn devices(
        &self,
        mut selection: DeviceSelection,
    ) -> Result<DeviceSelection, DeviceGroupError> {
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
}

impl DeviceSelection {
    /// This selection as `DEVICE_GROUP_DEVICES` and `DEVICE_GROUP_TOPOLOGY` change it. The plugin
    /// does this itself; call it to survey the devices that the plugin would use.
    pub fn with_env(self) -> Result<Self, DeviceGroupError> {
        Variables(variable).devices(self)
    }
}
