//! Descriptor layouts, pools, sets and updates.

use ash::vk::{self, Handle};

use crate::{
    objects::{
        descriptor::{Pool, allocate, fixed_samplers, release_sets, update, update_with_template},
        handle::{Below, Wrapped},
    },
    raw::slice,
};

commands! { commands:
    PFN_vkCreateDescriptorSetLayout(device, info, _alloc, out) => create!(
        device, out, create_descriptor_set_layout, destroy_descriptor_set_layout,
        |to| to.value(*info), fixed_samplers(&*info)
    );
    PFN_vkDestroyDescriptorSetLayout(device, layout, _alloc) => destroy!(device, layout, destroy_descriptor_set_layout);
    PFN_vkGetDescriptorSetLayoutSupport(device, info, out) => {
        let _ = device.data().each(|below, to| {
            below.get_descriptor_set_layout_support(&to.value(*info), &mut *out);
            if (*out).supported == vk::FALSE { Err(vk::Result::INCOMPLETE) } else { Ok(()) }
        });
    };
    PFN_vkCreateDescriptorPool(device, info, _alloc, out) =>
        create!(device, out, create_descriptor_pool, destroy_descriptor_pool, |_| *info, Pool::new());
    PFN_vkDestroyDescriptorPool(device, pool, _alloc) => if !pool.is_null() {
        release_sets(pool);
        destroy!(device, pool, destroy_descriptor_pool)
    };
    PFN_vkResetDescriptorPool(device, pool, flags) => {
        release_sets(pool);
        device.data().each(|below, to| below.reset_descriptor_pool(to.value(pool), flags))
    };
    PFN_vkAllocateDescriptorSets(device, info, out) => allocate(device.data(), &*info, out);
    PFN_vkFreeDescriptorSets(device, pool, count, sets) => {
        let result = device.data().each(|below, to| {
            below.free_descriptor_sets(to.value(pool), slice(to.array(sets, count), count))
        });
        for set in slice(sets, count) {
            pool.data_mut().remove(set);
            set.release();
        }
        result
    };
    PFN_vkUpdateDescriptorSets(device, write_count, writes, copy_count, copies) =>
        update(device.data(), slice(writes, write_count), slice(copies, copy_count));

    PFN_vkCreateDescriptorUpdateTemplate(device, info, _alloc, out) => {
        let entries = slice((*info).p_descriptor_update_entries, (*info).descriptor_update_entry_count);
        *out = device.data().adopt(Below::default(), entries.to_vec());
        vk::Result::SUCCESS
    };
    PFN_vkDestroyDescriptorUpdateTemplate(device, template, _alloc) => drop(device.data().retire(template));
    PFN_vkUpdateDescriptorSetWithTemplate(device, set, template, data) =>
        update_with_template(device.data(), set, template.data(), data);
}
