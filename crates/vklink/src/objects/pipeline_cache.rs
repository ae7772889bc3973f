//! Saving every member's pipeline cache in the one block of data that a program keeps.
//!
//! | bytes | what |
//! | --- | --- |
//! | 32 | Vulkan's header, as device 0 wrote it |
//! | 8 | [`MARK`] |
//! | the rest | for each member, the size of its data in eight bytes, little-endian, and then the data |
//!
//! Data without the mark is one driver's, and is offered to every member.

use std::ffi::c_void;

use ash::{prelude::VkResult, vk};

use super::lower::wrapped;
use super::{device::Device, handle::Wrapped};

wrapped! {
    PipelineCache: (),
}

const HEADER: usize = size_of::<vk::PipelineCacheHeaderVersionOne>();
const MARK: &[u8; 8] = b"vklink\0\x01";

fn join(parts: &[Vec<u8>]) -> Vec<u8> {
    let header = parts[0].get(..HEADER).filter(|_| parts.len() > 1);
    let Some(header) = header else { return parts[0].clone() };
    let mut all = [header, MARK].concat();
    for part in parts {
        all.extend((part.len() as u64).to_le_bytes());
        all.extend(part);
    }
    all
}

/// A part that is cut short is left out, with all after it.
fn split(data: &[u8]) -> Vec<&[u8]> {
    let Some(mut rest) = data.get(HEADER..).and_then(|rest| rest.strip_prefix(MARK)) else {
        return vec![data];
    };
    let next = || {
        let (size, after) = rest.split_first_chunk()?;
        let part;
        (part, rest) = after.split_at_checked(u64::from_le_bytes(*size).try_into().ok()?)?;
        Some(part)
    };
    std::iter::from_fn(next).collect()
}

/// The part that the GPU wrote, even if the group's order has changed since.
fn part_for<'a>(parts: &[&'a [u8]], device: usize, gpu: &vk::PhysicalDeviceProperties) -> &'a [u8] {
    let ids = [gpu.vendor_id, gpu.device_id].map(u32::to_le_bytes);
    let identity = [ids.as_flattened(), &gpu.pipeline_cache_uuid].concat();
    let mut candidates = parts.get(device).into_iter().chain(parts);
    candidates.find(|part| part.get(8..HEADER) == Some(&identity)).copied().unwrap_or_default()
}

pub(crate) unsafe fn create(
    device: &Device,
    info: &vk::PipelineCacheCreateInfo,
) -> VkResult<vk::PipelineCache> {
    let parts = match info.initial_data_size {
        0 => Vec::new(),
        size => split(std::slice::from_raw_parts(info.p_initial_data.cast(), size)),
    };
    device.replicate(
        (),
        |member, to| {
            let (instance, physical) = (&member.connection.instance, member.connection.physical);
            let own =
                part_for(&parts, to.device, &instance.get_physical_device_properties(physical));
            // A driver may read it as words, and a part can start at any byte.
            let words = to.arena.alloc_slice_fill_copy(own.len().div_ceil(8), 0_u64);
            let aligned = std::slice::from_raw_parts_mut(words.as_mut_ptr().cast(), own.len());
            aligned.copy_from_slice(own);
            member.device.create_pipeline_cache(&info.initial_data(aligned), None)
        },
        |below, cache| below.destroy_pipeline_cache(cache, None),
    )
}

pub(crate) unsafe fn save(
    device: &Device,
    cache: vk::PipelineCache,
    size: &mut usize,
    out: *mut c_void,
) -> VkResult<()> {
    let members = device.members.iter().enumerate();
    let parts = members.map(|(index, it)| it.device.get_pipeline_cache_data(cache.on(index)));
    let all = join(&parts.collect::<VkResult<Vec<_>>>()?);
    // What is written must be valid, and a header alone is.
    *size = match *size {
        room if out.is_null() || room >= all.len() => all.len(),
        HEADER.. => HEADER,
        _ => 0,
    };
    if !out.is_null() {
        out.cast::<u8>().copy_from_nonoverlapping(all.as_ptr(), *size);
    }
    if *size < all.len() { Err(vk::Result::INCOMPLETE) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gpu(vendor: u32) -> vk::PhysicalDeviceProperties {
        vk::PhysicalDeviceProperties::default().vendor_id(vendor)
    }

    fn data(vendor: u32, body: &[u8]) -> Vec<u8> {
        [[32, 1, vendor, 0, 0, 0, 0, 0].map(u32::to_le_bytes).as_flattened(), body].concat()
    }

    #[test]
    fn each_member_gets_back_what_it_saved_in_any_order() {
        let saved = [data(7, b"first"), data(9, b"second"), data(7, b"third")];
        let all = join(&saved);
        assert_eq!(all[..HEADER], saved[0][..HEADER]);
        let loaded = |device, vendor| part_for(&split(&all), device, &gpu(vendor));
        assert_eq!([loaded(0, 7), loaded(1, 9), loaded(2, 7)], saved.each_ref().map(Vec::as_slice));
        assert_eq!([loaded(0, 9), loaded(1, 7), loaded(1, 5)], [&saved[1][..], &saved[0], &[]]);
    }

    #[test]
    fn one_drivers_data_still_loads_and_damaged_data_is_dropped() {
        let plain = data(7, b"first");
        assert_eq!(part_for(&split(&plain), 1, &gpu(7)), plain);
        let all = join(&[plain.clone(), data(9, b"second")]);
        for length in HEADER + MARK.len()..all.len() {
            assert!(split(&all[..length]).iter().all(|&part| part == plain));
        }
    }
}
