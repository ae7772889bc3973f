//! Host memory, the only road between devices.

use std::{
    alloc::{self, Layout},
    ptr::NonNull,
    sync::Arc,
};

use ash::{prelude::VkResult, vk};

use crate::hardware::member::Member;

pub(crate) const HOST_HANDLE: vk::ExternalMemoryHandleTypeFlags =
    vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT;

/// An allocation that drivers can import.
pub(crate) struct Pages {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: `Pages` owns its allocation and hands out only raw pointers.
unsafe impl Send for Pages {}
// SAFETY: as above; users of the pointers order their accesses with semaphores and fences.
unsafe impl Sync for Pages {}

impl Pages {
    pub fn new(size: u64, alignment: u64) -> VkResult<Self> {
        const FULL: vk::Result = vk::Result::ERROR_OUT_OF_HOST_MEMORY;
        let size = usize::try_from(size.max(1)).map_err(|_| FULL)?;
        let layout =
            Layout::from_size_align(size, alignment as usize).map_err(|_| FULL)?.pad_to_align();
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) }).ok_or(FULL)?;
        Ok(Self { start, layout })
    }

    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn len(&self) -> usize {
        self.layout.size()
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: `new` allocated this pointer with this layout.
        unsafe { alloc::dealloc(self.start(), self.layout) }
    }
}

/// Host memory as a transfer buffer of one device.
pub(crate) struct HostBuffer {
    pub buffer: vk::Buffer,
    pub pages: Arc<Pages>,
    memory: vk::DeviceMemory,
    member: Arc<Member>,
}

impl HostBuffer {
    pub unsafe fn new(member: &Arc<Member>, pages: Arc<Pages>) -> VkResult<Self> {
        let mut this = Self {
            buffer: vk::Buffer::null(),
            memory: member.import(&pages)?,
            pages,
            member: member.clone(),
        };
        let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(HOST_HANDLE);
        let info = vk::BufferCreateInfo::default()
            .size(this.pages.len() as u64)
            .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST)
            .push_next(&mut external);
        this.buffer = member.device.create_buffer(&info, None)?;
        member.device.bind_buffer_memory(this.buffer, this.memory, 0)?;
        Ok(this)
    }

    /// A buffer of `count` 32-bit pixels, each set to `value`.
    pub unsafe fn of_pixels(member: &Arc<Member>, count: usize, value: u32) -> VkResult<Self> {
        let pages = Pages::new(count as u64 * 4, member.import_alignment)?;
        std::slice::from_raw_parts_mut(pages.start().cast::<std::mem::MaybeUninit<u32>>(), count)
            .fill(std::mem::MaybeUninit::new(value));
        Self::new(member, Arc::new(pages))
    }
}

impl Drop for HostBuffer {
    fn drop(&mut self) {
        // SAFETY: whatever uses the buffer holds it until its commands have run.
        unsafe {
            self.member.device.destroy_buffer(self.buffer, None);
            self.member.device.free_memory(self.memory, None);
        }
    }
}
