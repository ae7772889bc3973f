//! Query pools.

use ash::vk;

use crate::objects::{
    handle::Wrapped,
    query::{Pool, scaled},
};

commands! { commands:
    PFN_vkCreateQueryPool(device, info, _alloc, out) => Pool::new(device.data(), &*info)
        .and_then(|pool| create!(device, out, create_query_pool, destroy_query_pool, |_| *info, pool));
    PFN_vkDestroyQueryPool(device, pool, _alloc) => destroy!(device, pool, destroy_query_pool);
    PFN_vkResetQueryPool(device, pool, first, count) => {
        pool.data().reset(first..first + count);
        let _ = device.data().each(|below, to| {
            below.reset_query_pool(to.value(pool), first, count);
            Ok(())
        });
    };
    // As on AMD's driver, the device's clock is that of device 0.
    PFN_vkGetCalibratedTimestampsKHR(device, count, infos, out, deviation) => {
        let first = &device.data().members[0];
        let api = ash::ext::calibrated_timestamps::Device::new(&first.connection.instance, &first.device);
        let result = (api.fp().get_calibrated_timestamps_ext)(first.device.handle(), count, infos, out, deviation);
        if let Some(handicap) = device.data().strict().handicap(first.physical) {
            let is_own = |&at: &usize| (*infos.add(at)).time_domain == vk::TimeDomainEXT::DEVICE;
            (0..count as usize).filter(is_own).for_each(|at| *out.add(at) = scaled(*out.add(at), handicap.slowdown));
        }
        result
    };
    PFN_vkGetQueryPoolResults(device, pool, first, count, _size, out, stride, flags) => {
        let (owner, pool, queries) = ((&*device.data().scheduler.device, pool), pool.data(), first..first + count);
        let is_ready = || !flags.contains(vk::QueryResultFlags::WAIT) || pool.are_available(queries.clone());
        let waited = device.data().scheduler.wait(u64::MAX, is_ready);
        waited.and_then(|()| pool.read(owner, queries, out.cast(), stride as usize, flags))
    };
}
