//! Handles. Each one that the program sees points to an [`Object`], which holds the driver's handle
//! on every device. Translating is one load, with no table and no lock.

use std::sync::Arc;

use ash::vk::{self, Handle};

use crate::{objects::*, *};

/// The driver's handle on each device of a logical device.
pub(crate) type Below = [u64; MAX_DEVICES];

#[repr(C)]
struct Object<T> {
    /// The system loader keeps its dispatch table here, after checking for this number.
    loader: usize,
    below: Below,
    data: T,
}

const LOADER_MAGIC: usize = 0x01CD_C0DE;

/// A handle type that points to an [`Object`].
pub(crate) trait Wrapped: Handle + Copy {
    /// What is kept beside the driver's handles.
    type Data;

    fn wrap(below: Below, data: Self::Data) -> Self {
        Self::from_raw(Box::into_raw(Box::new(Object { loader: LOADER_MAGIC, below, data })) as u64)
    }

    /// The driver's handle on one device. Null stays null.
    #[inline]
    unsafe fn on(self, device: usize) -> Self {
        if self.is_null() { self } else { Self::from_raw((*object(self)).below[device]) }
    }

    #[inline]
    unsafe fn data<'a>(self) -> &'a Self::Data {
        &(*object(self)).data
    }

    /// For objects that the command's rules say the caller has to itself.
    #[inline]
    unsafe fn data_mut<'a>(self) -> &'a mut Self::Data {
        &mut (*object(self)).data
    }

    unsafe fn release(self) -> Option<Self::Data> {
        (!self.is_null()).then(|| Box::from_raw(object(self)).data)
    }
}

#[inline]
fn object<H: Wrapped>(handle: H) -> *mut Object<H::Data> {
    handle.as_raw() as usize as *mut _
}

macro_rules! wrapped {
    ($($handle:ident: $data:ty,)*) => {$(
        impl Wrapped for vk::$handle {
            type Data = $data;
        }

        impl lower::Lower for vk::$handle {
            #[inline]
            unsafe fn lower(&mut self, to: &lower::Target) {
                *self = self.on(to.device);
            }
        }
    )*};
}

wrapped! {
    Buffer: resource::Binding,
    BufferView: (),
    CommandBuffer: command::Recording,
    CommandPool: command::Pool,
    DescriptorPool: descriptor::Pool,
    DescriptorSet: descriptor::FixedSamplers,
    DescriptorSetLayout: descriptor::FixedSamplers,
    DescriptorUpdateTemplate: descriptor::Template,
    Device: Arc<device::Device>,
    DeviceMemory: memory::Memory,
    Event: Arc<plain::Event>,
    Fence: Arc<queue::sync::Fence>,
    Framebuffer: Vec<vk::ImageView>,
    Image: resource::Image,
    ImageView: vk::Image,
    Instance: instance::Handles,
    PhysicalDevice: physical::Physical,
    Pipeline: (),
    PipelineCache: (),
    PipelineLayout: (),
    PrivateDataSlot: plain::PrivateData,
    QueryPool: Arc<query::Pool>,
    Queue: Arc<device::Device>,
    RenderPass: command::pass::FinalLayouts,
    Sampler: (),
    SamplerYcbcrConversion: (),
    Semaphore: Arc<queue::sync::Semaphore>,
    ShaderModule: (),
    SurfaceKHR: Arc<wsi::surface::Surface>,
    SwapchainKHR: Arc<wsi::swapchain::Swapchain>,
}

/// The device indices in a mask, lowest first.
#[inline]
pub(crate) fn indices(mut mask: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(index)
    })
}
