//! The logical device over a group, and ownership of the objects made on it.

use std::{ffi::CStr, fmt, ops::Deref, sync::Arc};

use ash::{khr, prelude::VkResult, vk};
use device_group_plan::{DeviceGroupError, DeviceMask, GroupCapabilities, GroupPresentModes};
use glam::UVec2;

use super::{
    During, Result,
    families::Families,
    group::{Group, PRESENT_WAIT},
    queue::Queue,
};

/// One logical device on a group, with its queues.
pub struct Gpu {
    /// The physical devices.
    pub group: Group,
    /// The logical device.
    pub device: ash::Device,
    /// The functions of `VK_KHR_swapchain`.
    pub swapchains: khr::swapchain::Device,
    /// The function of `VK_KHR_present_wait`, if the group has that.
    pub(crate) present_wait: Option<khr::present_wait::Device>,
    /// The functions of `VK_KHR_acceleration_structure`, which may be called only if that is enabled.
    pub structures: khr::acceleration_structure::Device,
    /// How the devices can present, and reach each other's memory.
    pub capabilities: GroupCapabilities,
    /// The queue that draws.
    pub draw: Arc<Queue>,
    /// The queue that fills and presents swapchain images, if that is not `draw`.
    pub show: Option<Arc<Queue>>,
    /// The queue that copies between devices, if that is not `draw`.
    pub copy: Option<Arc<Queue>>,
    /// The queue families in use.
    pub families: Vec<u32>,
    /// A shader may make a list of indirect draws, with their count and their first instances.
    pub draws_lists: bool,
}

impl Gpu {
    /// A device with no optional feature beyond what the backend needs.
    pub fn plain(group: Group) -> Result<Arc<Self>> {
        let mut timelines =
            vk::PhysicalDeviceTimelineSemaphoreFeatures::default().timeline_semaphore(true);
        // SAFETY: the feature is core in Vulkan 1.2, which every `Group` has.
        unsafe { Self::new(group, &[], vk::DeviceCreateInfo::default().push_next(&mut timelines)) }
    }

    /// # Safety
    /// `features` must enable timeline semaphores, and ask only for what the group supports.
    pub unsafe fn new(
        group: Group,
        extensions: &[&CStr],
        features: vk::DeviceCreateInfo,
    ) -> Result<Arc<Self>> {
        let mut names = extensions.to_vec();
        names.retain(|&name| name != khr::swapchain::NAME);
        names.extend(group.has_swapchains.then_some(khr::swapchain::NAME));
        names.extend(group.full_screen_exclusive.then_some(ash::ext::full_screen_exclusive::NAME));
        names.extend(PRESENT_WAIT.iter().filter(|_| group.present_wait));
        names.sort();
        names.dedup();
        let names: Vec<_> = names.into_iter().map(CStr::as_ptr).collect();
        let chosen = Families::choose(&group.queue_families)
            .map(|all| if group.devices.len() > 1 { all } else { all.draw_only() })
            .ok_or(DeviceGroupError::Unsupported("the GPU has no graphics queue"))?;
        let queue = |&(family, count): &(u32, usize)| {
            // A family's later queues present and copy, which should not wait for drawing.
            let priorities = &[0.5, 1.0, 1.0][..count];
            vk::DeviceQueueCreateInfo::default()
                .queue_family_index(family)
                .queue_priorities(priorities)
        };
        let queues: Vec<_> = chosen.counts().iter().map(queue).collect();
        let devices = group.devices.clone();
        let mut members = vk::DeviceGroupDeviceCreateInfo::default().physical_devices(&devices);
        let mut info = features
            .queue_create_infos(&queues)
            .enabled_extension_names(&names)
            .push_next(&mut members);
        let mut ids = vk::PhysicalDevicePresentIdFeaturesKHR::default().present_id(true);
        let mut waits = vk::PhysicalDevicePresentWaitFeaturesKHR::default().present_wait(true);
        if group.present_wait {
            info = info.push_next(&mut ids).push_next(&mut waits);
        }

        // SAFETY: the devices are of one enumerated group, and the caller's contract covers the features.
        unsafe {
            let device = group
                .instance
                .raw
                .create_device(devices[0], &info, None)
                .during("vkCreateDevice")?;
            let queue = |slot| Arc::new(Queue::new(&device, slot));
            let mut gpu = Self {
                swapchains: khr::swapchain::Device::new(&group.instance.raw, &device),
                present_wait: (group.present_wait)
                    .then(|| khr::present_wait::Device::new(&group.instance.raw, &device)),
                structures: khr::acceleration_structure::Device::new(&group.instance.raw, &device),
                draw: queue(chosen.draw),
                show: chosen.show.map(queue),
                copy: chosen.copy.map(queue),
                families: queues.iter().map(|queue| queue.queue_family_index).collect(),
                draws_lists: extensions.contains(&khr::draw_indirect_count::NAME)
                    && info.p_enabled_features.as_ref().is_some_and(|it| {
                        it.multi_draw_indirect & it.draw_indirect_first_instance == vk::TRUE
                    }),
                capabilities: GroupCapabilities::default(),
                group,
                device,
            };
            let mut present = vk::DeviceGroupPresentCapabilitiesKHR::default();
            if gpu.group.has_swapchains {
                let asked = gpu.swapchains.get_device_group_present_capabilities(&mut present);
                asked.during("vkGetDeviceGroupPresentCapabilitiesKHR")?;
            }
            let (all, limits) = (DeviceMask::first(devices.len()), gpu.group.properties.limits);
            gpu.capabilities = GroupCapabilities {
                devices: all,
                present_masks: std::array::from_fn(|device| {
                    DeviceMask(present.present_mask[device]) & all
                }),
                modes: GroupPresentModes::from_bits(present.modes.as_raw()),
                max_framebuffer: UVec2::new(
                    limits.max_framebuffer_width,
                    limits.max_framebuffer_height,
                )
                .min(UVec2::splat(limits.max_image_dimension2_d)),
            };
            Ok(Arc::new(gpu))
        }
    }

    /// Every device of the group.
    pub fn all(&self) -> DeviceMask {
        self.capabilities.devices
    }

    /// Waits for all that has been submitted, presents included. It is then no longer in use, even
    /// after an error.
    pub fn drain(&self) {
        [&self.draw]
            .into_iter()
            .chain(&self.copy)
            .chain(&self.show)
            .for_each(|queue| queue.drain());
    }

    /// Takes ownership of an object that `call` has just made on this device.
    pub fn own<T: Destroy>(
        self: &Arc<Self>,
        call: &'static str,
        made: VkResult<T>,
    ) -> Result<Owned<T>> {
        Ok(Owned { handle: made.during(call)?, gpu: self.clone() })
    }

    /// The layout of a descriptor set, and that of a pipeline which has only this set.
    ///
    /// # Safety
    /// The bindings and the ranges must be valid, and within the device's limits.
    pub unsafe fn create_layouts(
        self: &Arc<Self>,
        bindings: &[vk::DescriptorSetLayoutBinding],
        constants: &[vk::PushConstantRange],
    ) -> Result<(Owned<vk::DescriptorSetLayout>, Owned<vk::PipelineLayout>)> {
        let device = &self.device;
        // SAFETY: the caller's descriptions are valid, and each new object is owned at once.
        unsafe {
            let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(bindings);
            let set = self.own(
                "vkCreateDescriptorSetLayout",
                device.create_descriptor_set_layout(&info, None),
            )?;
            let sets = [*set];
            let info = vk::PipelineLayoutCreateInfo::default()
                .set_layouts(&sets)
                .push_constant_ranges(constants);
            Ok((
                set,
                self.own("vkCreatePipelineLayout", device.create_pipeline_layout(&info, None))?,
            ))
        }
    }

    /// Makes a binary semaphore.
    pub fn semaphore(self: &Arc<Self>) -> Result<Owned<vk::Semaphore>> {
        // SAFETY: a default create info is valid.
        self.own("vkCreateSemaphore", unsafe {
            self.device.create_semaphore(&Default::default(), None)
        })
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        // SAFETY: every other object holds the `Gpu`, so they are gone and nobody submits.
        unsafe {
            let _ = self.device.device_wait_idle();
            self.device.destroy_device(None);
        }
    }
}

impl fmt::Debug for Gpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.group.names).finish()
    }
}

/// An object that is destroyed on drop. Its holder waits for the devices before dropping it.
pub struct Owned<T: Destroy> {
    handle: T,
    gpu: Arc<Gpu>,
}

impl<T: Destroy> Deref for Owned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.handle
    }
}

impl<T: Destroy + Default> Owned<T> {
    /// Makes the caller the owner. Destroying the null handle that stays behind does nothing.
    pub fn give_away(mut self) -> T {
        std::mem::take(&mut self.handle)
    }
}

impl<T: Destroy> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: the handle was made on this device, and this is its only owner.
        unsafe { self.handle.destroy(&self.gpu) }
    }
}

/// A handle that an [`Owned`] can hold.
pub trait Destroy: Copy {
    /// # Safety
    /// The object must be of this device, and no longer in use.
    unsafe fn destroy(self, gpu: &Gpu);
}

macro_rules! destroy_with {
    ($($handle:ident: $api:ident.$function:ident,)*) => {$(
        impl Destroy for vk::$handle {
            unsafe fn destroy(self, gpu: &Gpu) {
                // SAFETY: the caller's object is of this device, and no longer in use.
                unsafe { gpu.$api.$function(self, None) }
            }
        }
    )*};
}

destroy_with! {
    Buffer: device.destroy_buffer,
    CommandPool: device.destroy_command_pool,
    DescriptorPool: device.destroy_descriptor_pool,
    DescriptorSetLayout: device.destroy_descriptor_set_layout,
    DeviceMemory: device.free_memory,
    Framebuffer: device.destroy_framebuffer,
    Image: device.destroy_image,
    ImageView: device.destroy_image_view,
    Pipeline: device.destroy_pipeline,
    PipelineLayout: device.destroy_pipeline_layout,
    QueryPool: device.destroy_query_pool,
    RenderPass: device.destroy_render_pass,
    Semaphore: device.destroy_semaphore,
    ShaderModule: device.destroy_shader_module,
    SwapchainKHR: swapchains.destroy_swapchain,
}
