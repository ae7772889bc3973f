//! What buffers and images share: their needs, and the memory instance that each device reaches.
//!
//! The driver's resource is always bound to its own device's instance. A peer binding is only noted,
//! and copies to it travel as peer copies.

use ash::{prelude::VkResult, vk};

use super::device::Device;
use crate::{
    MAX_DEVICES,
    hardware::{member::Member, memory_types::Fits},
    raw::{find_mut, indices, slice},
    strict::require,
};

#[derive(Default)]
pub(crate) struct Binding {
    /// The devices that reach another device's instance.
    pub remote: u32,
    pub owner: [u8; MAX_DEVICES],
}

/// The rules on a list of device indices: its length, its values, and that the instances exist.
pub(super) type Rules = [&'static str; 3];

impl Binding {
    /// For memory with an instance on each device of `instances`, or with `None` one for all.
    pub(super) unsafe fn new(
        device: &Device,
        instances: Option<u32>,
        listed: Option<(*const u32, u32)>,
        [count, valid, allocated]: Rules,
    ) -> Self {
        let (strict, held) = (device.strict(), instances.unwrap_or(device.all()));
        require!(
            strict,
            listed.is_none_or(|(first, length)| length > 0 || first.is_null()),
            "vklink-empty-list-is-null",
            "pDeviceIndices is empty but not null, and AMD's driver reads it whatever its length"
        );
        let listed = listed.map(|(first, length)| slice(first, length));
        // An empty list stands for each device's own instance.
        let has_own = listed != Some(&[]) || held == device.all();
        require!(strict, has_own, allocated, "the memory has instances only on devices {held:#b}");
        let (listed, devices) = (listed.unwrap_or_default(), device.members.len());
        let whole = listed.len() == devices;
        let length = listed.len();
        require!(
            strict,
            length == 0 || whole,
            count,
            "{length} device indices for {devices} devices"
        );

        let mut binding = Self::default();
        for index in indices(device.all()).filter(|_| whole) {
            let owner = device.check_index(listed[index], valid);
            let exists = held & (1 << owner) != 0;
            require!(strict, exists, allocated, "the memory has no instance on device {owner}");
            if exists && owner != index && instances.is_some() {
                binding.remote |= 1 << index;
                binding.owner[index] = owner as u8;
            }
        }
        binding
    }
}

/// What one member needs for a resource in its own memory, and in host memory if it can be there.
pub(super) type MemberNeeds = (vk::MemoryRequirements, Option<vk::MemoryRequirements>);

/// Needs that satisfy each of `devices`: the largest size and alignment, and the types common to all.
pub(super) unsafe fn needs_of_all(
    device: &Device,
    devices: u32,
    fits_window: bool,
    ask: impl Fn(usize, &Member) -> VkResult<MemberNeeds>,
) -> VkResult<vk::MemoryRequirements> {
    let mut all = vk::MemoryRequirements { size: 0, alignment: 1, memory_type_bits: u32::MAX };
    for index in indices(devices) {
        let member = &device.members[index];
        let (local, host) = ask(index, member)?;
        let host = host.filter(|host| host.memory_type_bits >> device.import_types[index] & 1 == 1);
        let (bits, fits) =
            (local.memory_type_bits, Fits { host: host.is_some(), window: fits_window });
        all.memory_type_bits &= device.group().memory.translate(member.physical, bits, fits);
        for needs in [local].into_iter().chain(host) {
            (all.size, all.alignment) =
                (all.size.max(needs.size), all.alignment.max(needs.alignment));
        }
    }
    Ok(all)
}

pub(crate) unsafe fn needs_of_images(
    device: &Device,
    devices: u32,
    importable: bool,
    ask: impl Fn(usize, &Member) -> vk::MemoryRequirements,
) -> vk::MemoryRequirements {
    let both = |index, member: &Member| {
        let needs = ask(index, member);
        Ok((needs, importable.then_some(needs)))
    };
    needs_of_all(device, devices, false, both).unwrap_or_default()
}

/// The drivers' wish to give a resource an allocation of its own.
#[derive(Default)]
pub(crate) struct Dedication {
    pub wanted_by: u32,
    required: bool,
}

impl Dedication {
    pub fn of(device: &Device, ask: impl Fn(usize, &Member, &mut vk::MemoryRequirements2)) -> Self {
        let mut all = Self::default();
        for (index, member) in device.members.iter().enumerate() {
            let mut wish = vk::MemoryDedicatedRequirements::default();
            ask(index, member, &mut vk::MemoryRequirements2::default().push_next(&mut wish));
            let wanted = wish.prefers_dedicated_allocation | wish.requires_dedicated_allocation;
            all.wanted_by |= u32::from(wanted != 0) << index;
            all.required |= wish.requires_dedicated_allocation != 0;
        }
        all
    }
}

pub(crate) unsafe fn answer(
    out: &mut vk::MemoryRequirements2,
    needs: vk::MemoryRequirements,
    dedication: impl FnOnce() -> Dedication,
) {
    out.memory_requirements = needs;
    if let Some(asked) = find_mut::<vk::MemoryDedicatedRequirements>(out.p_next) {
        let Dedication { wanted_by, required } = dedication();
        asked.prefers_dedicated_allocation = (wanted_by != 0).into();
        asked.requires_dedicated_allocation = required.into();
    }
}
