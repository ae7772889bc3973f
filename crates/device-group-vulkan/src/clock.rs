//! Reading a device's timestamp clock from the host, by `VK_EXT_calibrated_timestamps`.
//!
//! The call takes no device index, and on a group AMD's driver answers for device 0. So each clock is
//! read through a logical device of its own.

use std::{sync::Arc, time::Instant};

use ash::{ext::calibrated_timestamps as extension, vk};

use super::{
    group::{Group, Instance},
    lists,
};

/// Converts each device's timestamps to the host's time.
pub struct Clock {
    device: ash::Device,
    api: extension::Device,
    /// The length of a timestamp's tick, in seconds.
    tick: f64,
    _instance: Arc<Instance>,
}

impl Clock {
    /// `None` if the driver cannot read it.
    pub fn of(group: &Group, device: usize) -> Option<Self> {
        let (instance, physical) = (&group.instance, group.devices[device]);
        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[0.5])];
        let names = [extension::NAME.as_ptr()];
        let info = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .enabled_extension_names(&names);
        // SAFETY: the extension is used only once it is listed, and every device has a first family.
        let own = unsafe {
            let offered = instance.raw.enumerate_device_extension_properties(physical).ok()?;
            lists(&offered, extension::NAME).then_some(())?;
            let domains = extension::Instance::new(&instance.entry, &instance.raw)
                .get_physical_device_calibrateable_time_domains(physical);
            domains.ok()?.contains(&vk::TimeDomainEXT::DEVICE).then_some(())?;
            // VUID 00381 holds the families to what has been asked of this very device.
            instance.raw.get_physical_device_queue_family_properties(physical);
            instance.raw.create_device(physical, &info, None).ok()?
        };
        Some(Self {
            api: extension::Device::new(&instance.raw, &own),
            device: own,
            tick: f64::from(group.timestamp_periods[device]) * 1e-9,
            _instance: instance.clone(),
        })
    }

    /// A moment, and the seconds that the clock showed then. It is the quickest of a few readings.
    pub fn read(&self) -> Option<(Instant, f64)> {
        let domain =
            [vk::CalibratedTimestampInfoEXT::default().time_domain(vk::TimeDomainEXT::DEVICE)];
        let readings = (0..3).filter_map(|_| {
            let before = Instant::now();
            // SAFETY: the driver has listed the domain.
            let (ticks, _) = unsafe { self.api.get_calibrated_timestamps(&domain) }.ok()?;
            Some((before.elapsed(), before, *ticks.first()?))
        });
        readings.min().map(|(took, before, ticks)| (before + took / 2, ticks as f64 * self.tick))
    }
}

impl Drop for Clock {
    fn drop(&mut self) {
        // SAFETY: nothing was made on it, and nothing submitted.
        unsafe { self.device.destroy_device(None) }
    }
}
