//! What group to build, and the `VKLINK_*` variables that say so.

use std::{str::FromStr, time::Duration};

use ash::vk::DeviceGroupPresentModeFlagsKHR as Modes;

use crate::{Error, Fault};

/// The most devices that a group can have.
pub const MAX_DEVICES: usize = 8;

/// Where a group's devices come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Devices {
    /// This many devices (1 to 8), all on the machine's best GPU.
    Virtual(u32),
    /// One device on each of the machine's GPUs that is worth having, or on those of
    /// [`Config::gpus`]. An integrated GPU beside a discrete one is not, so a laptop's group has one
    /// device. Any GPU that is not in the group can still show its windows.
    Linked,
}

/// How a group's devices are wired to the display.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Topology {
    /// Device 0 presents from every device: LOCAL, REMOTE and SUM. Of linked GPUs, each can.
    #[default]
    Bridge,
    /// Device 0 presents its own images only: LOCAL.
    Peer,
    /// Each device presents one column of the surface: LOCAL and LOCAL_MULTI_DEVICE.
    Wall,
}

impl FromStr for Topology {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match normalise(text).as_str() {
            "bridge" => Ok(Self::Bridge),
            "peer" => Ok(Self::Peer),
            "wall" => Ok(Self::Wall),
            _ => Err(bad("the topology", text, "bridge, peer or wall")),
        }
    }
}

/// The group that a [`Link`](crate::Link) shows.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// Where the devices come from.
    pub devices: Devices,
    /// The GPUs to use, in the devices' order: each by its place in [`gpus`](crate::gpus), or by a part
    /// of its name or its driver's, in any letter case. Virtual devices use the first. Empty leaves the
    /// choice to `vklink`.
    pub gpus: Vec<String>,
    /// How they are wired to the display.
    pub topology: Topology,
    /// Reports broken device-group rules, and fills new device memory with magenta.
    pub strict: bool,
    /// Prints a line to standard error for each render pass that each device runs.
    pub trace: bool,
    /// One present mask per device, in place of the topology's.
    pub present_masks: Option<Vec<u32>>,
    /// The group's present modes, in place of the topology's.
    pub present_modes: Option<Modes>,
    /// Per device, how many times longer its work takes (1 to 100).
    pub slowdown: [f32; MAX_DEVICES],
    /// Per device, a pause before each batch of commands.
    pub delay: [Duration; MAX_DEVICES],
    /// A mask of the devices that support no surface.
    pub without_surface: u32,
    /// Results to inject.
    pub faults: Vec<Fault>,
    /// Offers `VK_EXT_full_screen_exclusive`, and with it the 2EXT query for a surface's modes.
    pub full_screen_exclusive: bool,
    /// Pretends to grant exclusive full screen where the driver has none.
    pub grant_full_screen: bool,
    /// Gives every swapchain of a present the first one's mask, as AMD's driver does.
    pub first_mask_only: bool,
}

impl Config {
    /// A bridged, lenient group with no faults.
    pub fn new(devices: Devices) -> Self {
        Self {
            devices,
            gpus: Vec::new(),
            topology: Topology::Bridge,
            strict: false,
            trace: false,
            present_masks: None,
            present_modes: None,
            slowdown: [1.0; MAX_DEVICES],
            delay: [Duration::ZERO; MAX_DEVICES],
            without_surface: 0,
            faults: Vec::new(),
            full_screen_exclusive: true,
            grant_full_screen: false,
            first_mask_only: false,
        }
    }

    /// Applies the `VKLINK_*` test variables that the crate's manual lists.
    pub fn with_env(self) -> Result<Self, Error> {
        self.with_variables(|name| std::env::var_os(name).map(|v| v.to_string_lossy().into_owned()))
    }

    fn with_variables(mut self, get: impl Fn(&str) -> Option<String>) -> Result<Self, Error> {
        type Setter = fn(&mut Config, &str) -> Option<()>;
        let variables: [(&'static str, &'static str, Setter); 10] = [
            ("VKLINK_STRICT", "0 or 1", |c, v| flag(v).map(|on| c.strict = on)),
            ("VKLINK_TRACE", "0 or 1", |c, v| flag(v).map(|on| c.trace = on)),
            ("VKLINK_GRANT_FULL_SCREEN", "0 or 1", |c, v| {
                flag(v).map(|on| c.grant_full_screen = on)
            }),
            ("VKLINK_FIRST_MASK_ONLY", "0 or 1", |c, v| flag(v).map(|on| c.first_mask_only = on)),
            ("VKLINK_PRESENT_MASKS", "a mask per device, such as 3,0", |c, v| {
                c.present_masks = Some(list(v).map(number).collect::<Option<_>>()?);
                Some(())
            }),
            (
                "VKLINK_PRESENT_MODES",
                "local, remote, sum or local-multi-device, joined by +",
                |c, v| modes(v).map(|modes| c.present_modes = Some(modes)),
            ),
            ("VKLINK_SLOW", "DEVICE:FACTOR pairs, such as 1:2.5", |c, v| {
                per_device(v, &mut c.slowdown, |factor| factor.parse().ok())
            }),
            ("VKLINK_DELAY", "DEVICE:MILLISECONDS pairs, such as 1:50", |c, v| {
                per_device(v, &mut c.delay, |ms| ms.parse().ok().map(Duration::from_millis))
            }),
            ("VKLINK_WITHOUT_SURFACE", "a device mask", |c, v| {
                number(v).map(|mask| c.without_surface = mask)
            }),
            ("VKLINK_FAULTS", Fault::SYNTAX, |c, v| {
                c.faults = list(v).map(Fault::parse).collect::<Option<_>>()?;
                Some(())
            }),
        ];
        for (name, expected, set) in variables {
            let value = get(name).unwrap_or_default();
            if !value.trim().is_empty() {
                set(&mut self, &normalise(&value)).ok_or_else(|| bad(name, &value, expected))?;
            }
        }
        Ok(self)
    }

    /// Checks the settings against a group of `count` devices.
    pub(crate) fn check(&self, count: usize) -> Result<(), Error> {
        if !(1..=MAX_DEVICES).contains(&count) {
            return Err(bad("the device count", &count.to_string(), "1 to 8"));
        }
        if let Some(factor) = self.slowdown.iter().find(|f| !(1.0..=100.0).contains(*f)) {
            return Err(bad("a slowdown", &factor.to_string(), "1 to 100"));
        }
        if self.present_modes.is_some_and(|modes| !modes.contains(Modes::LOCAL)) {
            return Err(bad("the mode list", "without local", "local among the modes"));
        }
        let masks = self.masks(count);
        let fits = |(device, &mask): (usize, &u32)| {
            mask == 0 || (mask >> count == 0 && mask & (1 << device) != 0)
        };
        if masks.len() != count
            || !masks.iter().enumerate().all(fits)
            || masks.iter().all(|&m| m == 0)
        {
            return Err(bad(
                "the present mask list",
                &format!("{masks:?}"),
                "one mask per device, each 0 or holding its own device, and not all 0",
            ));
        }
        Ok(())
    }

    /// Any of the GPUs may drive a window's display, and its present rectangles say which does.
    pub(crate) fn follows_displays(&self) -> bool {
        (self.devices, self.topology, &self.present_masks)
            == (Devices::Linked, Topology::Bridge, &None)
    }

    pub(crate) fn masks(&self, count: usize) -> Vec<u32> {
        let of = |device: usize| match self.topology {
            Topology::Bridge if device == 0 || self.follows_displays() => (1 << count) - 1,
            Topology::Peer if device == 0 => 1,
            Topology::Wall => 1 << device,
            _ => 0,
        };
        self.present_masks.clone().unwrap_or_else(|| (0..count).map(of).collect())
    }

    pub(crate) fn modes(&self) -> Modes {
        self.present_modes.unwrap_or(match self.topology {
            Topology::Bridge => Modes::LOCAL | Modes::REMOTE | Modes::SUM,
            Topology::Peer => Modes::LOCAL,
            Topology::Wall => Modes::LOCAL | Modes::LOCAL_MULTI_DEVICE,
        })
    }
}

pub(crate) fn bad(name: &'static str, value: &str, expected: &'static str) -> Error {
    Error::Setting { name, value: value.to_owned(), expected }
}

fn normalise(text: &str) -> String {
    text.trim().to_ascii_lowercase().replace('_', "-")
}

fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim)
}

fn flag(text: &str) -> Option<bool> {
    match text {
        "1" | "true" => Some(true),
        "0" | "false" => Some(false),
        _ => None,
    }
}

fn number(text: &str) -> Option<u32> {
    match (text.strip_prefix("0x"), text.strip_prefix("0b")) {
        (Some(hex), _) => u32::from_str_radix(hex, 16).ok(),
        (_, Some(binary)) => u32::from_str_radix(binary, 2).ok(),
        _ => text.parse().ok(),
    }
}

pub(crate) fn modes(text: &str) -> Option<Modes> {
    text.split('+').try_fold(Modes::empty(), |all, name| match name.trim() {
        "local" => Some(all | Modes::LOCAL),
        "remote" => Some(all | Modes::REMOTE),
        "sum" => Some(all | Modes::SUM),
        "local-multi-device" => Some(all | Modes::LOCAL_MULTI_DEVICE),
        _ => None,
    })
}

fn per_device<T>(text: &str, values: &mut [T], parse: impl Fn(&str) -> Option<T>) -> Option<()> {
    for pair in list(text) {
        let (device, value) = pair.split_once(':')?;
        *values.get_mut(device.parse::<usize>().ok()?)? = parse(value)?;
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: &str, value: &str) -> Result<Config, Error> {
        let config = Config::new(Devices::Virtual(2))
            .with_variables(|asked| (asked == name).then(|| value.to_owned()))?;
        config.check(2).map(|()| config)
    }

    #[test]
    fn variables_set_their_fields() {
        assert_eq!(with("VKLINK_SLOW", " 1:2.5 ").unwrap().slowdown[..2], [1.0, 2.5]);
        assert_eq!(with("VKLINK_PRESENT_MASKS", "0, 0b11").unwrap().masks(2), [0, 3]);
        assert_eq!(
            with("VKLINK_PRESENT_MODES", "Local+SUM").unwrap().modes(),
            Modes::LOCAL | Modes::SUM
        );
        assert_eq!(with("VKLINK_STRICT", "").unwrap(), Config::new(Devices::Virtual(2)));
    }

    #[test]
    fn bad_values_are_named() {
        for (name, value, cause) in [
            ("VKLINK_SLOW", "9:2", "VKLINK_SLOW"),
            ("VKLINK_SLOW", "1:nan", "slowdown"),
            ("VKLINK_PRESENT_MASKS", "2,0", "present mask"),
            ("VKLINK_PRESENT_MASKS", "1", "present mask"),
            ("VKLINK_PRESENT_MODES", "sum", "local"),
            ("VKLINK_FAULTS", "present=oops", "VKLINK_FAULTS"),
        ] {
            let message = with(name, value).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
