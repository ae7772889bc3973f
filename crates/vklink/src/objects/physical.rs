//! Physical-device queries: what every GPU can do, with the group's own heaps and queues.

use std::sync::Arc;

use ash::{prelude::VkResult, vk};

use super::lower::wrapped;
use super::{chain, features, instance::Instance};
use crate::{
    hardware::{extensions, gpu::Connection, limits},
    raw::{find, find_mut, nodes},
};

wrapped! {
    PhysicalDevice: Physical,
}

pub(crate) struct Physical {
    pub instance: Arc<Instance>,
    pub index: usize,
}

/// Clears each of `count` flags that is clear in `theirs`.
unsafe fn keep_shared(ours: *mut vk::Bool32, theirs: *const vk::Bool32, count: usize) {
    (0..count).for_each(|at| *ours.add(at) &= *theirs.add(at));
}

impl Physical {
    fn own(&self) -> &Connection {
        &self.instance.connections[self.index]
    }

    /// The GPUs that may be able to do less than this one.
    fn unlike(&self) -> impl Iterator<Item = &Connection> {
        let all = self.instance.connections.iter().enumerate();
        all.filter(|&(at, _)| at != self.index && !self.instance.group.alike).map(|(_, it)| &**it)
    }

    pub fn memory(&self) -> vk::PhysicalDeviceMemoryProperties {
        self.instance.group.memory.properties(self.instance.connections.len() > 1)
    }

    /// The budget of each heap is that of the GPU with the least room in it.
    pub unsafe fn memory2(&self, out: &mut vk::PhysicalDeviceMemoryProperties2) {
        out.memory_properties = self.memory();
        let Some(asked) = find_mut::<vk::PhysicalDeviceMemoryBudgetPropertiesEXT>(out.p_next)
        else {
            return;
        };
        (asked.heap_budget, asked.heap_usage) = Default::default();
        for (index, heap) in self.instance.group.memory.heaps.iter().enumerate() {
            let gpus = 0..self.instance.connections.len();
            let budgets = gpus.map(|physical| self.instance.budget(physical, index as u32));
            if let Some(tightest) = budgets.min_by_key(|budget| budget.room()) {
                asked.heap_budget[index] = tightest.available.clamp(1, heap.size.max(1));
                asked.heap_usage[index] = tightest.used;
            }
        }
    }

    pub fn families(&self) -> Vec<vk::QueueFamilyProperties> {
        self.instance.group.families.iter().map(|family| family.properties).collect()
    }

    pub unsafe fn time_domains(&self) -> VkResult<Vec<vk::TimeDomainEXT>> {
        let ask = |gpu: &Connection| {
            ash::ext::calibrated_timestamps::Instance::new(&gpu.driver, &gpu.instance)
                .get_physical_device_calibrateable_time_domains(gpu.physical)
        };
        self.unlike().try_fold(ask(self.own())?, |mut shared, other| {
            let theirs = ask(other)?;
            shared.retain(|domain| theirs.contains(domain));
            Ok(shared)
        })
    }

    pub unsafe fn features(&self, out: &mut vk::PhysicalDeviceFeatures2) {
        const HEADER: usize = size_of::<vk::BaseOutStructure>();
        self.own().instance.get_physical_device_features2(self.own().physical, out);
        for other in self.unlike() {
            let core = other.instance.get_physical_device_features(other.physical);
            let count = size_of_val(&core) / 4;
            keep_shared((&raw mut out.features).cast(), (&raw const core).cast(), count);
            for node in nodes(out.p_next) {
                let Some(size) = chain::size_of_features((*node).s_type) else { continue };
                let mut room = vec![0_u64; size.div_ceil(8)];
                let theirs = room.as_mut_ptr();
                (*theirs.cast::<vk::BaseOutStructure>()).s_type = (*node).s_type;
                let mut all =
                    vk::PhysicalDeviceFeatures2 { p_next: theirs.cast(), ..Default::default() };
                other.instance.get_physical_device_features2(other.physical, &mut all);
                keep_shared(
                    node.byte_add(HEADER).cast(),
                    theirs.byte_add(HEADER).cast(),
                    (size - HEADER) / 4,
                );
            }
        }
        features::hide_core_features(&mut out.features);
        features::hide_chained_features(out.p_next, self.instance.group.has_structures());
    }

    pub unsafe fn properties(&self, out: &mut vk::PhysicalDeviceProperties2) {
        self.own().instance.get_physical_device_properties2(self.own().physical, out);
        self.unlike().for_each(|other| limits::tighten_chain(out.p_next, other));
        let (properties, gpus) = (&mut out.properties, &self.instance.group.gpus);
        gpus.iter().for_each(|gpu| limits::tighten_limits(&mut properties.limits, &gpu.limits));
        let name = format!("vklink {}: {}", self.index, gpus[self.index].name());
        properties.device_name = [0; vk::MAX_PHYSICAL_DEVICE_NAME_SIZE];
        let room = &mut properties.device_name[..vk::MAX_PHYSICAL_DEVICE_NAME_SIZE - 1];
        room.iter_mut().zip(name.bytes()).for_each(|(slot, byte)| *slot = byte as _);
        properties.api_version = properties.api_version.min(extensions::API_VERSION | 0xfff);
        properties.sparse_properties = Default::default();
        properties.limits.sparse_address_space_size = 0;

        // Programs tell physical devices apart by UUID.
        let mark = 0x80 | self.index as u8;
        if let Some(id) = find_mut::<vk::PhysicalDeviceIDProperties>(out.p_next) {
            id.device_uuid[15] ^= mark;
            id.device_luid_valid = vk::FALSE;
        }
        if let Some(id) = find_mut::<vk::PhysicalDeviceVulkan11Properties>(out.p_next) {
            id.device_uuid[15] ^= mark;
            id.device_luid_valid = vk::FALSE;
        }
    }

    pub unsafe fn format(&self, format: vk::Format, out: &mut vk::FormatProperties2) {
        let ask = |gpu: &Connection, out: &mut vk::FormatProperties2| {
            gpu.instance.get_physical_device_format_properties2(gpu.physical, format, out)
        };
        ask(self.own(), out);
        let mut kept = [!vk::FormatFeatureFlags2::DISJOINT; 3];
        for other in self.unlike() {
            let mut theirs = vk::FormatProperties3::default();
            ask(other, &mut vk::FormatProperties2::default().push_next(&mut theirs));
            kept[0] &= theirs.linear_tiling_features;
            kept[1] &= theirs.optimal_tiling_features;
            kept[2] &= theirs.buffer_features;
        }
        let narrow = kept.map(|flags| vk::FormatFeatureFlags::from_raw(flags.as_raw() as u32));
        out.format_properties.linear_tiling_features &= narrow[0];
        out.format_properties.optimal_tiling_features &= narrow[1];
        out.format_properties.buffer_features &= narrow[2];
        if let Some(wide) = find_mut::<vk::FormatProperties3>(out.p_next) {
            wide.linear_tiling_features &= kept[0];
            wide.optimal_tiling_features &= kept[1];
            wide.buffer_features &= kept[2];
        }
    }

    pub unsafe fn image_format(
        &self,
        info: &vk::PhysicalDeviceImageFormatInfo2,
        out: &mut vk::ImageFormatProperties2,
    ) -> VkResult<()> {
        use vk::ImageCreateFlags as F;
        let withheld =
            F::SPARSE_BINDING | F::SPLIT_INSTANCE_BIND_REGIONS | F::DISJOINT | F::PROTECTED;
        let external = find::<vk::PhysicalDeviceExternalImageFormatInfo>(info.p_next);
        let ask = |gpu: &Connection, out: &mut vk::ImageFormatProperties2| {
            gpu.instance.get_physical_device_image_format_properties2(gpu.physical, info, out)
        };
        let mut narrow = || {
            if info.flags.intersects(withheld)
                || external.is_some_and(|it| !it.handle_type.is_empty())
            {
                return Err(vk::Result::ERROR_FORMAT_NOT_SUPPORTED);
            }
            ask(self.own(), out)?;
            self.unlike().try_for_each(|other| {
                let mut theirs = vk::ImageFormatProperties2::default();
                ask(other, &mut theirs)?;
                limits::tighten_image(
                    &mut out.image_format_properties,
                    &theirs.image_format_properties,
                );
                Ok(())
            })
        };
        narrow().inspect_err(|_| out.image_format_properties = Default::default())
    }
}
