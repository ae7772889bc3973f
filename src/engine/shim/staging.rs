//! Small upload buffers that cost the drivers nothing.
//!
//! wgpu makes a buffer for each `write_buffer`, hundreds a frame, and every GPU's driver would make
//! and destroy each. Here such a buffer is only a place in one real buffer that spans its memory.
//! Every function has the safety contract of the Vulkan call that it stands for.

use std::{ptr::null, sync::Arc};

use ash::{
    prelude::VkResult,
    vk::{self, Handle},
};
use bevy_platform::collections::HashMap;

use super::{Allocator, Shim, with_device};
use crate::{
    engine::{command::Address, journal::Object},
    vulkan::gpu::{Gpu, Owned},
};

table! {
    PFN_vkAllocateMemory => allocate,
    PFN_vkFreeMemory => free,
    PFN_vkGetBufferMemoryRequirements => requirements,
    PFN_vkBindBufferMemory => bind,
}

/// A stand-in's handle is its address under these bits, which no real buffer's is left to have.
const MARK: u64 = 0xffff << 48;
/// wgpu cuts such a buffer out of a large block.
const LARGEST: u64 = 1 << 20;
/// A multiple of every texel block's size.
const ALIGNMENT: u64 = 256;

struct StandIn {
    size: u64,
    place: Address,
}

#[derive(Default)]
pub struct Staging {
    /// Vulkan gives all buffers of one usage the same memory types and alignment.
    needs: Option<vk::MemoryRequirements>,
    /// Each allocation's size, and the buffer that spans it once it has a stand-in.
    blocks: HashMap<vk::DeviceMemory, (u64, Option<Owned<vk::Buffer>>)>,
}

pub fn is_stand_in(buffer: vk::Buffer) -> bool {
    buffer.as_raw() & MARK == MARK
}

fn stand_in(buffer: vk::Buffer) -> Option<*mut StandIn> {
    let address = (buffer.as_raw() & !MARK) as usize;
    is_stand_in(buffer).then(|| std::ptr::with_exposed_provenance_mut(address))
}

/// The real buffer that holds this one, and where it starts there.
pub unsafe fn place(buffer: vk::Buffer) -> Address {
    // SAFETY: a buffer that wgpu uses is alive and bound.
    stand_in(buffer).map_or((buffer, 0), |it| unsafe { (*it).place })
}

/// Tells whether the buffer was a stand-in.
pub unsafe fn destroy(buffer: vk::Buffer) -> bool {
    // SAFETY: `create_stand_in` boxed it, and wgpu destroys it once.
    stand_in(buffer).map(|it| drop(unsafe { Box::from_raw(it) })).is_some()
}

/// A real buffer. One whose handle would pass for a stand-in's is made again.
pub unsafe fn create_real(gpu: &Gpu, info: &vk::BufferCreateInfo) -> VkResult<vk::Buffer> {
    // SAFETY: the description is valid, and nothing has used the buffer that is destroyed.
    unsafe {
        let made = gpu.device.create_buffer(info, None)?;
        if !is_stand_in(made) {
            return Ok(made);
        }
        let other = create_real(gpu, info);
        gpu.device.destroy_buffer(made, None);
        other
    }
}

fn source(gpu: &Arc<Gpu>, size: u64) -> VkResult<(Owned<vk::Buffer>, vk::MemoryRequirements)> {
    let info = vk::BufferCreateInfo::default().size(size).usage(vk::BufferUsageFlags::TRANSFER_SRC);
    // SAFETY: the description is valid, and the buffer is the device's.
    unsafe {
        let buffer = gpu.own("vkCreateBuffer", Ok(create_real(gpu, &info)?));
        let buffer = buffer.map_err(|_| vk::Result::ERROR_UNKNOWN)?;
        let needs = gpu.device.get_buffer_memory_requirements(*buffer);
        Ok((buffer, needs))
    }
}

impl Shim {
    /// `None` for a buffer that has to be real.
    pub(super) fn create_stand_in(&self, info: &vk::BufferCreateInfo) -> Option<vk::Buffer> {
        if info.usage != vk::BufferUsageFlags::TRANSFER_SRC || info.size > LARGEST {
            return None;
        }
        let needs = &mut self.staging.lock().needs;
        *needs = Some(needs.or_else(|| Some(source(&self.gpu, ALIGNMENT).ok()?.1))?);
        let new = Box::new(StandIn { size: info.size, place: Address::default() });
        let fits = std::ptr::from_ref(&*new).addr() as u64 & MARK == 0;
        fits.then(|| Handle::from_raw(Box::into_raw(new).expose_provenance() as u64 | MARK))
    }

    unsafe fn span_of(&self, memory: vk::DeviceMemory) -> VkResult<vk::Buffer> {
        let blocks = &mut self.staging.lock().blocks;
        let (size, span) = blocks.get_mut(&memory).ok_or(vk::Result::ERROR_UNKNOWN)?;
        if let Some(span) = span {
            return Ok(**span);
        }
        let (buffer, needs) = source(&self.gpu, *size)?;
        if needs.size > *size {
            return Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY);
        }
        // SAFETY: the memory is of a type that such buffers take, and is large enough.
        unsafe { self.gpu.device.bind_buffer_memory(*buffer, memory, 0) }?;
        Ok(**span.insert(buffer))
    }
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::MemoryAllocateInfo,
    _: Allocator,
    out: *mut vk::DeviceMemory,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    with_device(device, |shim| unsafe {
        let made = (shim.gpu.device.fp_v1_0().allocate_memory)(device, info, null(), out);
        if made == vk::Result::SUCCESS {
            shim.staging.lock().blocks.insert(*out, ((*info).allocation_size, None));
        }
        made
    })
}

unsafe extern "system" fn free(device: vk::Device, memory: vk::DeviceMemory, _: Allocator) {
    let _ = with_device(device, |shim| {
        let span = shim.staging.lock().blocks.remove(&memory).and_then(|block| block.1);
        shim.release(Object::Memory(memory, span));
        vk::Result::SUCCESS
    });
}

unsafe extern "system" fn requirements(
    device: vk::Device,
    buffer: vk::Buffer,
    out: *mut vk::MemoryRequirements,
) {
    // SAFETY: the arguments are wgpu's, for this very call.
    let _ = with_device(device, |shim| unsafe {
        out.write(match stand_in(buffer) {
            Some(it) => {
                let needs = shim.staging.lock().needs.unwrap_or_default();
                needs.size((*it).size).alignment(needs.alignment.max(ALIGNMENT))
            }
            None => shim.gpu.device.get_buffer_memory_requirements(buffer),
        });
        vk::Result::SUCCESS
    });
}

unsafe extern "system" fn bind(
    device: vk::Device,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    // SAFETY: the arguments are wgpu's, for this very call.
    with_device(device, |shim| unsafe {
        let bound = match stand_in(buffer) {
            Some(it) => shim.span_of(memory).map(|span| (*it).place = (span, offset)),
            None => shim.gpu.device.bind_buffer_memory(buffer, memory, offset),
        };
        bound.err().unwrap_or_default()
    })
}
