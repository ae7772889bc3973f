//! The logical device over a group, and ownership of the objects made on it.

use std::{ffi::CStr, fmt, ops::Deref, sync::Arc};

use ash::{khr, prelude::VkResult, vk};
use bevy_math::UVec2;

use super::{During, Result, group::Group};
use crate::{DeviceMask, GroupCapabilities, GroupPresentModes};

pub struct Gpu {
    pub group: Group,
    pub device: ash::Device,
    pub swapchains: khr::swapchain::Device,
    pub capabilities: GroupCapabilities,
    /// Only the [`Recorder`](super::recorder::Recorder) uses it, which keeps that to one thread.
    pub(super) queue: vk::Queue,
    /// Per device, the serial of the last batch that it has finished.
    pub(super) timelines: Vec<vk::Semaphore>,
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
        names.push(khr::swapchain::NAME);
        names.extend(group.full_screen_exclusive.then_some(ash::ext::full_screen_exclusive::NAME));
        names.sort();
        names.dedup();
        let names: Vec<_> = names.into_iter().map(CStr::as_ptr).collect();
        let queues = [vk::DeviceQueueCreateInfo::default()
            .queue_family_index(group.queue_family)
            .queue_priorities(&[1.0])];
        let devices = group.devices.clone();
        let mut members = vk::DeviceGroupDeviceCreateInfo::default().physical_devices(&devices);
        let info = features
            .queue_create_infos(&queues)
            .enabled_extension_names(&names)
            .push_next(&mut members);

        // SAFETY: the devices are of one enumerated group, and the caller vouches for the features.
        unsafe {
            let device = group
                .instance
                .raw
                .create_device(devices[0], &info, None)
                .during("vkCreateDevice")?;
            let mut gpu = Self {
                swapchains: khr::swapchain::Device::new(&group.instance.raw, &device),
                queue: device.get_device_queue(group.queue_family, 0),
                capabilities: GroupCapabilities::default(),
                timelines: Vec::new(),
                group,
                device,
            };
            let mut present = vk::DeviceGroupPresentCapabilitiesKHR::default();
            gpu.swapchains
                .get_device_group_present_capabilities(&mut present)
                .during("vkGetDeviceGroupPresentCapabilitiesKHR")?;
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
            for _ in all.iter() {
                let mut timeline = vk::SemaphoreTypeCreateInfo::default()
                    .semaphore_type(vk::SemaphoreType::TIMELINE);
                let info = vk::SemaphoreCreateInfo::default().push_next(&mut timeline);
                gpu.timelines
                    .push(gpu.device.create_semaphore(&info, None).during("vkCreateSemaphore")?);
            }
            Ok(Arc::new(gpu))
        }
    }

    pub fn all(&self) -> DeviceMask {
        self.capabilities.devices
    }

    /// The last batch that every device has finished.
    pub fn finished(&self) -> VkResult<u64> {
        // SAFETY: the semaphores live as long as `self`.
        let value = |&timeline| unsafe { self.device.get_semaphore_counter_value(timeline) };
        self.timelines.iter().try_fold(u64::MAX, |least, timeline| Ok(least.min(value(timeline)?)))
    }

    /// Waits until every device has finished a batch that has been submitted.
    pub fn wait_for(&self, serial: u64, nanoseconds: u64) -> VkResult<()> {
        let values = [serial; crate::plan::MAX_DEVICES];
        let info = vk::SemaphoreWaitInfo::default()
            .semaphores(&self.timelines)
            .values(&values[..self.timelines.len()]);
        // SAFETY: the semaphores live as long as `self`.
        unsafe { self.device.wait_semaphores(&info, nanoseconds) }
    }

    /// Takes ownership of an object that `call` has just made on this device.
    pub fn own<T: Destroy>(
        self: &Arc<Self>,
        call: &'static str,
        made: VkResult<T>,
    ) -> Result<Owned<T>> {
        Ok(Owned { handle: made.during(call)?, gpu: self.clone() })
    }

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
            self.timelines
                .iter()
                .for_each(|&timeline| self.device.destroy_semaphore(timeline, None));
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

impl<T: Destroy> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: the handle was made on this device, and this is its only owner.
        unsafe { self.handle.destroy(&self.gpu) }
    }
}

pub trait Destroy: Copy {
    /// # Safety
    /// The object must be of this device, and no longer in use.
    unsafe fn destroy(self, gpu: &Gpu);
}

macro_rules! destroy_with {
    ($($handle:ident: $api:ident.$function:ident,)*) => {$(
        impl Destroy for vk::$handle {
            unsafe fn destroy(self, gpu: &Gpu) {
                // SAFETY: the caller's promise.
                unsafe { gpu.$api.$function(self, None) }
            }
        }
    )*};
}

destroy_with! {
    Buffer: device.destroy_buffer,
    CommandPool: device.destroy_command_pool,
    DeviceMemory: device.free_memory,
    Fence: device.destroy_fence,
    Framebuffer: device.destroy_framebuffer,
    Image: device.destroy_image,
    ImageView: device.destroy_image_view,
    QueryPool: device.destroy_query_pool,
    RenderPass: device.destroy_render_pass,
    Semaphore: device.destroy_semaphore,
    SwapchainKHR: swapchains.destroy_swapchain,
}
