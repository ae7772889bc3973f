//! Timestamps and clocks. As from a GPU, a finished timestamp is read without a wait.

use std::ffi::c_void;

use ash::vk;

use crate::{
    commands::Op,
    gpu::{index_of, now},
    lavapipe::{Callbacks, Known, LAVAPIPE, items},
    settings::SETTINGS,
};

hooks! {
    PFN_vkDestroyQueryPool: destroy_pool,
    PFN_vkGetQueryPoolResults: query_results,
    PFN_vkGetCalibratedTimestampsKHR: read_clocks,
}

const WIDE: vk::QueryResultFlags = vk::QueryResultFlags::TYPE_64;

static TIMESTAMPS: Known<(vk::QueryPool, u32), u64> = Known::new();

/// Each GPU's clock has an origin of its own.
fn ticks(gpu: usize, time: f64) -> u64 {
    ((time + 17.0 * gpu as f64) * 1e9) as u64
}

pub fn timestamp(pool: vk::QueryPool, query: u32) -> Option<u64> {
    TIMESTAMPS.get((pool, query))
}

/// Writes a timestamp at a time of the model.
pub fn stamp(pool: vk::QueryPool, query: u32, gpu: usize, time: f64) {
    TIMESTAMPS.set((pool, query), ticks(gpu, time));
}

/// Takes a drawn batch's timestamps from lavapipe, which must be idle: it would wait until it is.
pub unsafe fn keep(device: vk::Device, ops: &[Op]) {
    for &op in ops {
        if let Op::Timestamp(pool, query) = op {
            let (read, mut value) = (LAVAPIPE.device.fp_v1_0().get_query_pool_results, 0_u64);
            let _ = read(device, pool, query, 1, 8, (&raw mut value).cast(), 8, WIDE);
            TIMESTAMPS.set((pool, query), value);
        }
    }
}

unsafe extern "system" fn destroy_pool(device: vk::Device, pool: vk::QueryPool, _: Callbacks) {
    TIMESTAMPS.forget(|&(of, _)| of == pool);
    (LAVAPIPE.device.fp_v1_0().destroy_query_pool)(device, pool, std::ptr::null());
}

unsafe extern "system" fn query_results(
    device: vk::Device,
    pool: vk::QueryPool,
    first: u32,
    count: u32,
    size: usize,
    out: *mut c_void,
    stride: u64,
    flags: vk::QueryResultFlags,
) -> vk::Result {
    if !SETTINGS.is_timed() && (flags != WIDE || timestamp(pool, first).is_none()) {
        let read = LAVAPIPE.device.fp_v1_0().get_query_pool_results;
        return read(device, pool, first, count, size, out, stride, flags);
    }
    out.write_bytes(0, size);
    for at in (0..count).filter(|_| flags.contains(WIDE)) {
        let value = timestamp(pool, first + at).unwrap_or(0);
        out.byte_add((u64::from(at) * stride) as usize).cast::<u64>().write_unaligned(value);
    }
    vk::Result::SUCCESS
}

unsafe extern "system" fn read_clocks(
    device: vk::Device,
    count: u32,
    infos: *const vk::CalibratedTimestampInfoKHR,
    out: *mut u64,
    deviation: *mut u64,
) -> vk::Result {
    let result =
        (LAVAPIPE.clocks.get_calibrated_timestamps_ext)(device, count, infos, out, deviation);
    for (at, info) in items(infos, count).iter().enumerate() {
        if SETTINGS.is_timed() && info.time_domain == vk::TimeDomainKHR::DEVICE {
            *out.add(at) = ticks(index_of(device), now());
        }
    }
    result
}
