//! Device addresses, of which each driver has its own.
//!
//! A logical device of several members hands out *group addresses*: the number of a slot, and an offset.
//! A slot holds each member's own address of one buffer or acceleration structure.
//!
//! ```text
//! group address   | slot: 24 bits | offset: 40 bits |      on member m:  slots[slot][m] + offset
//! ```
//!
//! Slot 0 stays zero, so that null stays null. An address in a command is [lowered](Addresses::lower) as
//! the command is recorded. One in memory is lowered by a [shader](super::instances), from a copy of the
//! slots on its member.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};
use parking_lot::RwLock;

use super::{handle::Below, own_buffer::OwnBuffer};
use crate::{MAX_DEVICES, hardware::member::Member, raw::say};

pub(crate) const OFFSET_BITS: u32 = 40;
/// A member's copy cannot grow, because recorded commands have its address.
pub(crate) const MAX_SLOTS: u32 = 1 << 19;

pub(crate) struct Addresses(RwLock<Slots>);

struct Slots {
    all: Vec<Below>,
    free: Vec<usize>,
    /// Each member's copy of the table in a buffer, made when a shader first needs it.
    copies: [Option<OwnBuffer>; MAX_DEVICES],
}

impl Default for Addresses {
    fn default() -> Self {
        let (all, free, copies) = (vec![Below::default()], Vec::new(), Default::default());
        Self(RwLock::new(Slots { all, free, copies }))
    }
}

impl Slots {
    fn set(&mut self, slot: usize, below: Below) {
        self.all[slot] = below;
        for (copy, address) in self.copies.iter().zip(below) {
            copy.iter().for_each(|copy| copy.write(slot, address));
        }
    }
}

impl Addresses {
    /// The group address of something that has these addresses on the members.
    pub fn add(&self, below: Below) -> VkResult<u64> {
        let slots = &mut *self.0.write();
        if slots.free.is_empty() && slots.all.len() < MAX_SLOTS as usize {
            slots.free.push(slots.all.len());
            slots.all.push(Below::default());
        }
        let Some(slot) = slots.free.pop() else {
            say(format_args!("more than {MAX_SLOTS} objects would have device addresses"));
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        };
        slots.set(slot, below);
        Ok((slot as u64) << OFFSET_BITS)
    }

    /// Frees the slot of an address from [`add`](Self::add). Zero is ignored.
    pub fn remove(&self, address: u64) {
        if address != 0 {
            let (slots, slot) = (&mut *self.0.write(), (address >> OFFSET_BITS) as usize);
            slots.set(slot, Below::default());
            slots.free.push(slot);
        }
    }

    /// An address that Vulkan ignores may be anything, and becomes null if it names no slot.
    pub fn lower(&self, address: u64, device: usize) -> u64 {
        let base = self.0.read().all.get((address >> OFFSET_BITS) as usize).map(|it| it[device]);
        base.filter(|&it| it != 0).map_or(0, |base| base + address % (1 << OFFSET_BITS))
    }

    /// The member's address of its copy of the slots, which has eight bytes for each.
    pub unsafe fn copy_on(&self, device: usize, member: &Arc<Member>) -> VkResult<u64> {
        let Slots { all, copies, .. } = &mut *self.0.write();
        if let Some(copy) = &copies[device] {
            return Ok(copy.address);
        }
        let copy = OwnBuffer::new(member, 8 * u64::from(MAX_SLOTS), true)?;
        all.iter().enumerate().for_each(|(slot, below)| copy.write(slot, below[device]));
        Ok(copies[device].insert(copy).address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_leads_to_each_members_own() {
        let (addresses, mut below) = (Addresses::default(), Below::default());
        below[..2].copy_from_slice(&[0x1000, 0xffff_8000_0000_0000]);
        let address = addresses.add(below).unwrap();
        let lowered = |address| [0, 1].map(|device| addresses.lower(address, device));
        assert_eq!(lowered(address + 48), [0x1030, 0xffff_8000_0000_0030]);
        assert_eq!([lowered(0), lowered(u64::MAX)], [[0; 2]; 2]);
        addresses.remove(address);
        assert_eq!(lowered(address + 48), [0; 2]);
        assert_eq!(addresses.add(below), Ok(address));
    }
}
