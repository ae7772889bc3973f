//! A GPU's heaps over lavapipe's one, and which of them each buffer is in.

use std::{collections::BTreeMap, ffi::c_void, ops::Range, ptr::null};

use ash::vk::{self, MemoryPropertyFlags as Flags};
use parking_lot::Mutex;

use crate::{
    gpu::{gpu, index_of},
    lavapipe::{Callbacks, Known, LAVAPIPE, chained, chained_mut, items},
    ownership,
    settings::SETTINGS,
    vendor::Vendor,
};

hooks! {
    PFN_vkAllocateMemory: allocate,
    PFN_vkFreeMemory: free,
    PFN_vkMapMemory: map,
    PFN_vkGetMemoryHostPointerPropertiesEXT: importable_types,
    PFN_vkCreateBuffer: create_buffer,
    PFN_vkGetBufferMemoryRequirements: buffer_needs,
    PFN_vkGetBufferMemoryRequirements2: buffer_needs2,
    PFN_vkBindBufferMemory: bind_buffer,
    PFN_vkBindBufferMemory2: bind_buffers,
    PFN_vkCreateImage: create_image,
    PFN_vkGetImageMemoryRequirements: image_needs,
    PFN_vkGetImageMemoryRequirements2: image_needs2,
    PFN_vkGetDeviceImageMemoryRequirements: image_needs_if_created,
}

const HOST_SIZE: u64 = 16 << 30;
/// A Radeon's mappable window, which is its last type and its last heap.
const WINDOW_SIZE: u64 = 256 << 20;
const WINDOW_TYPE: u32 = 3;

#[derive(Clone, Copy)]
struct Allocation {
    size: u64,
    /// Where lavapipe has it.
    start: usize,
    is_host: bool,
    imported: bool,
    in_window: bool,
}

#[derive(Clone, Copy, Default)]
struct Buffer {
    for_import: bool,
    size: u64,
    start: usize,
    is_host: bool,
}

static ALLOCATIONS: Known<vk::DeviceMemory, Allocation> = Known::new();
/// The end of each import, by its device and its start.
static PINNED: Mutex<BTreeMap<(vk::Device, usize), usize>> = Mutex::new(BTreeMap::new());
static BUFFERS: Known<vk::Buffer, Buffer> = Known::new();
static IMAGES: Known<vk::Image, (vk::Format, vk::ImageTiling)> = Known::new();
static TEXEL_BYTES: Known<vk::Format, f64> = Known::new();

fn has_window(gpu: usize) -> bool {
    SETTINGS.vendor(gpu) == Some(Vendor::Amd)
}

fn all_types(device: vk::Device) -> u32 {
    0b111 | u32::from(has_window(index_of(device))) << WINDOW_TYPE
}

fn device_type(gpu: usize) -> u32 {
    if gpu.is_multiple_of(2) { 0 } else { 2 }
}

fn host_types(device: vk::Device) -> u32 {
    0b111 & !(1 << device_type(index_of(device)))
}

pub fn properties(gpu: usize) -> vk::PhysicalDeviceMemoryProperties {
    let (mappable, local_heap) = (Flags::HOST_VISIBLE | Flags::HOST_COHERENT, gpu as u32 % 2);
    let kind = |property_flags, heap_index| vk::MemoryType { property_flags, heap_index };
    let mut types =
        vec![kind(mappable, 1 - local_heap), kind(mappable | Flags::HOST_CACHED, 1 - local_heap)];
    types.insert(device_type(gpu) as usize, kind(Flags::DEVICE_LOCAL, local_heap));
    let local = |size| vk::MemoryHeap { size, flags: vk::MemoryHeapFlags::DEVICE_LOCAL };
    let mut heaps = vec![vk::MemoryHeap::default().size(HOST_SIZE)];
    heaps.insert(local_heap as usize, local(SETTINGS.memory(gpu)));
    if has_window(gpu) {
        types.push(kind(mappable | Flags::DEVICE_LOCAL, 2));
        heaps.push(local(WINDOW_SIZE));
    }
    vk::PhysicalDeviceMemoryProperties::default().memory_types(&types).memory_heaps(&heaps)
}

/// Other programs hold a quarter of each heap.
pub fn budget(index: usize, out: &mut vk::PhysicalDeviceMemoryBudgetPropertiesEXT) {
    out.heap_budget = properties(index).memory_heaps.map(|heap| heap.size / 4 * 3);
    out.heap_usage = Default::default();
    out.heap_usage[index % 2] = gpu(index).device_bytes;
}

/// A buffer's addresses, if it is in imported memory.
pub fn imported_bytes(buffer: vk::Buffer) -> Option<Range<usize>> {
    let Buffer { size, start, .. } =
        BUFFERS.get(buffer).filter(|it| it.for_import && it.is_host)?;
    Some(start..start + size as usize)
}

/// A buffer's address, if it is in host memory.
pub fn host_address(buffer: vk::Buffer) -> Option<usize> {
    BUFFERS.get(buffer).filter(|it| it.is_host).map(|it| it.start)
}

/// Where lavapipe has a bound buffer, whichever heap that is in.
pub fn address(buffer: vk::Buffer) -> usize {
    BUFFERS.get(buffer).unwrap_or_default().start
}

pub fn texel_bytes(image: vk::Image) -> f64 {
    // lavapipe makes a real swapchain's images itself.
    IMAGES.get(image).and_then(|image| TEXEL_BYTES.get(image.0)).unwrap_or(4.0)
}

/// Notes an import, unless the device has imported one of its pages already, which Vulkan lets a driver refuse.
fn pin(device: vk::Device, pages: Range<usize>) -> bool {
    let mut pinned = PINNED.lock();
    let before = pinned.range(..(device, pages.end)).next_back();
    let is_free = before.is_none_or(|(&(owner, _), &end)| owner != device || end <= pages.start);
    pinned.extend(is_free.then_some(((device, pages.start), pages.end)));
    is_free
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: *const vk::MemoryAllocateInfo,
    _: Callbacks,
    out: *mut vk::DeviceMemory,
) -> vk::Result {
    let (index, size, api) = (index_of(device), (*info).allocation_size, LAVAPIPE.device.fp_v1_0());
    let import = chained::<vk::ImportMemoryHostPointerInfoEXT>((*info).p_next);
    let pages = import.map(|it| it.p_host_pointer.addr()..it.p_host_pointer.addr() + size as usize);
    let imported = pages.is_some();
    if pages.is_some_and(|it| SETTINGS.failing_import.has(index) || !pin(device, it)) {
        return vk::Result::ERROR_INVALID_EXTERNAL_HANDLE;
    }
    let is_local = (*info).memory_type_index == device_type(index);
    if is_local && gpu(index).device_bytes + size > SETTINGS.memory(index) {
        return vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;
    }
    let result = (api.allocate_memory)(device, &(*info).memory_type_index(0), null(), out);
    if result == vk::Result::SUCCESS {
        let mut start = std::ptr::null_mut();
        let _ = (api.map_memory)(device, *out, 0, size, Default::default(), &mut start);
        let (start, is_host) = (start as usize, !is_local);
        let in_window = (*info).memory_type_index == WINDOW_TYPE;
        ALLOCATIONS.set(*out, Allocation { size, start, is_host, imported, in_window });
        let mut gpu = gpu(index);
        gpu.window_bytes += if in_window { size } else { 0 };
        gpu.dedicated +=
            u64::from(chained::<vk::MemoryDedicatedAllocateInfo>((*info).p_next).is_some());
        if imported {
            gpu.pinned_bytes += size;
            gpu.pinned_allocations += 1;
            gpu.imports += 1;
        } else if !is_host {
            gpu.device_bytes += size;
            gpu.most_device_bytes = gpu.most_device_bytes.max(gpu.device_bytes);
        }
    }
    result
}

unsafe extern "system" fn free(device: vk::Device, memory: vk::DeviceMemory, _: Callbacks) {
    if let Some(Allocation { size, start, is_host, imported, in_window }) = ALLOCATIONS.take(memory)
    {
        let mut gpu = gpu(index_of(device));
        gpu.window_bytes -= if in_window { size } else { 0 };
        if imported {
            gpu.pinned_bytes -= size;
            gpu.pinned_allocations -= 1;
            PINNED.lock().remove(&(device, start));
            ownership::forget(start..start + size as usize);
        } else if !is_host {
            gpu.device_bytes -= size;
        }
    }
    (LAVAPIPE.device.fp_v1_0().free_memory)(device, memory, null());
}

unsafe extern "system" fn map(
    _: vk::Device,
    memory: vk::DeviceMemory,
    offset: u64,
    _: u64,
    _: vk::MemoryMapFlags,
    out: *mut *mut c_void,
) -> vk::Result {
    let start = ALLOCATIONS.get(memory).filter(|it| it.is_host).map(|it| it.start);
    let mapped = start.map(|start| *out = (start + offset as usize) as _);
    mapped.map_or(vk::Result::ERROR_MEMORY_MAP_FAILED, |()| vk::Result::SUCCESS)
}

unsafe extern "system" fn importable_types(
    device: vk::Device,
    _: vk::ExternalMemoryHandleTypeFlags,
    _: *const c_void,
    out: *mut vk::MemoryHostPointerPropertiesEXT,
) -> vk::Result {
    (*out).memory_type_bits = host_types(device);
    vk::Result::SUCCESS
}

unsafe extern "system" fn create_buffer(
    device: vk::Device,
    info: *const vk::BufferCreateInfo,
    _: Callbacks,
    out: *mut vk::Buffer,
) -> vk::Result {
    let result = (LAVAPIPE.device.fp_v1_0().create_buffer)(device, info, null(), out);
    let for_import = chained::<vk::ExternalMemoryBufferCreateInfo>((*info).p_next).is_some();
    BUFFERS.set(*out, Buffer { for_import, size: (*info).size, ..Buffer::default() });
    result
}

unsafe extern "system" fn buffer_needs(
    device: vk::Device,
    buffer: vk::Buffer,
    out: *mut vk::MemoryRequirements,
) {
    (LAVAPIPE.device.fp_v1_0().get_buffer_memory_requirements)(device, buffer, out);
    let for_import = BUFFERS.get(buffer).unwrap_or_default().for_import;
    (*out).memory_type_bits = if for_import { host_types(device) } else { all_types(device) };
}

unsafe extern "system" fn buffer_needs2(
    device: vk::Device,
    info: *const vk::BufferMemoryRequirementsInfo2,
    out: *mut vk::MemoryRequirements2,
) {
    (LAVAPIPE.device.fp_v1_1().get_buffer_memory_requirements2)(device, info, out);
    buffer_needs(device, (*info).buffer, &mut (*out).memory_requirements);
}

unsafe extern "system" fn bind_buffer(
    device: vk::Device,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    let place = ALLOCATIONS.get(memory).map(|it| (it.start + offset as usize, it.is_host));
    let (start, is_host) = place.unwrap_or_default();
    BUFFERS.set(buffer, Buffer { start, is_host, ..BUFFERS.get(buffer).unwrap_or_default() });
    (LAVAPIPE.device.fp_v1_0().bind_buffer_memory)(device, buffer, memory, offset)
}

unsafe extern "system" fn bind_buffers(
    device: vk::Device,
    count: u32,
    infos: *const vk::BindBufferMemoryInfo,
) -> vk::Result {
    let bind = |it: &vk::BindBufferMemoryInfo| {
        bind_buffer(device, it.buffer, it.memory, it.memory_offset).result()
    };
    items(infos, count).iter().try_for_each(bind).err().unwrap_or_default()
}

pub unsafe extern "system" fn create_image(
    device: vk::Device,
    info: *const vk::ImageCreateInfo,
    _: Callbacks,
    out: *mut vk::Image,
) -> vk::Result {
    let format = (*info).format;
    if TEXEL_BYTES.get(format).is_none() {
        // lavapipe packs a square of this size tightly, whatever the format.
        const SIDE: u32 = 256;
        let square = (*info).extent(vk::Extent3D { width: SIDE, height: SIDE, depth: 1 });
        let square = square.image_type(vk::ImageType::TYPE_2D).mip_levels(1).array_layers(1);
        let square = square.samples(vk::SampleCountFlags::TYPE_1);
        let mut needs = vk::MemoryRequirements2::default();
        let asked = vk::DeviceImageMemoryRequirements::default().create_info(&square);
        image_needs_if_created(device, &asked, &mut needs);
        TEXEL_BYTES.set(format, needs.memory_requirements.size as f64 / f64::from(SIDE * SIDE));
    }
    let result = (LAVAPIPE.device.fp_v1_0().create_image)(device, info, null(), out);
    IMAGES.set(*out, (format, (*info).tiling));
    result
}

fn image_types(device: vk::Device, tiling: Option<vk::ImageTiling>) -> u32 {
    all_types(device) ^ if tiling == Some(vk::ImageTiling::LINEAR) { 0 } else { host_types(device) }
}

unsafe extern "system" fn image_needs(
    device: vk::Device,
    image: vk::Image,
    out: *mut vk::MemoryRequirements,
) {
    (LAVAPIPE.device.fp_v1_0().get_image_memory_requirements)(device, image, out);
    (*out).memory_type_bits = image_types(device, IMAGES.get(image).map(|image| image.1));
}

unsafe extern "system" fn image_needs2(
    device: vk::Device,
    info: *const vk::ImageMemoryRequirementsInfo2,
    out: *mut vk::MemoryRequirements2,
) {
    (LAVAPIPE.device.fp_v1_1().get_image_memory_requirements2)(device, info, out);
    image_needs(device, (*info).image, &mut (*out).memory_requirements);
    if let Some(wish) = chained_mut::<vk::MemoryDedicatedRequirements>((*out).p_next) {
        wish.prefers_dedicated_allocation = SETTINGS.dedicating.has(index_of(device)).into();
    }
}

unsafe extern "system" fn image_needs_if_created(
    device: vk::Device,
    info: *const vk::DeviceImageMemoryRequirements,
    out: *mut vk::MemoryRequirements2,
) {
    let (api, mut image) = (LAVAPIPE.device.fp_v1_0(), vk::Image::null());
    let _ = (api.create_image)(device, (*info).p_create_info, null(), &mut image);
    (api.get_image_memory_requirements)(device, image, &mut (*out).memory_requirements);
    (api.destroy_image)(device, image, null());
    let tiling = (*(*info).p_create_info).tiling;
    (*out).memory_requirements.memory_type_bits = image_types(device, Some(tiling));
}
