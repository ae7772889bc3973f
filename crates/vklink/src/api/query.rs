//! Query pools.

use crate::objects::handle::Wrapped;
use crate::objects::query::*;

commands! { commands:
    PFN_vkCreateQueryPool(device, info, _alloc, out) => create!(device, out, create_query_pool, destroy_query_pool, |_| *info, Pool::new(&*info));
    PFN_vkDestroyQueryPool(device, pool, _alloc) => destroy!(device, pool, destroy_query_pool);
    PFN_vkResetQueryPool(device, pool, first, count) => {
        pool.data().forget(first..first + count);
        let _ = device.data().each(|below, to| {
            below.reset_query_pool(to.value(pool), first, count);
            Ok(())
        });
    };
    PFN_vkGetQueryPoolResults(device, pool, first, count, _size, out, stride, flags) =>
        pool.data().read(device.data(), first..first + count, out.cast(), stride as usize, flags);
}
