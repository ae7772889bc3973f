//! Host memory that drivers import.

use std::{
    alloc::{self, Layout},
    ptr::NonNull,
    sync::Arc,
};

use ash::{prelude::VkResult, vk};

use crate::{
    hardware::member::{HOST_HANDLE, Member},
    raw::say,
};

/// An allocation that drivers can import.
pub(crate) struct Pages {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: `Pages` owns its allocation and hands out only raw pointers.
unsafe impl Send for Pages {}
// SAFETY: as above; users of the pointers order their accesses with semaphores and fences.
unsafe impl Sync for Pages {}

/// Says why a call is about to fail, because its result names neither the GPU nor the size.
fn refused(member: &Member, size: u64, cause: vk::Result) -> vk::Result {
    let (index, name) = (member.physical, &member.gpu.name);
    say(format_args!("cannot pin {size} bytes of host memory for GPU {index} ({name}): {cause:?}"));
    vk::Result::ERROR_OUT_OF_HOST_MEMORY
}

impl Pages {
    /// At least `size` bytes, aligned for each of `members`.
    pub fn new(size: u64, members: &[Arc<Member>]) -> VkResult<Self> {
        let alignment = members.iter().map(|member| member.gpu.import_alignment).fold(1, u64::max);
        let allocate = || {
            let size = usize::try_from(size.max(1)).ok()?;
            let layout = Layout::from_size_align(size, alignment as usize).ok()?.pad_to_align();
            // SAFETY: the layout's size is not zero.
            Some(Self { start: NonNull::new(unsafe { alloc::alloc(layout) })?, layout })
        };
        allocate().ok_or_else(|| refused(&members[0], size, vk::Result::ERROR_OUT_OF_HOST_MEMORY))
    }

    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn len(&self) -> u64 {
        self.layout.size() as u64
    }

    /// The pages as a member's memory, which must be freed before they are dropped.
    pub unsafe fn import(&self, member: &Member) -> VkResult<vk::DeviceMemory> {
        let mut import = vk::ImportMemoryHostPointerInfoEXT::default()
            .handle_type(HOST_HANDLE)
            .host_pointer(self.start().cast());
        let imported = member.import_type(self.start().cast()).and_then(|memory_type| {
            let info = vk::MemoryAllocateInfo::default()
                .allocation_size(self.len())
                .memory_type_index(memory_type);
            member.device.allocate_memory(&info.push_next(&mut import), None)
        });
        imported.map_err(|cause| refused(member, self.len(), cause))
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: `new` allocated this pointer with this layout.
        unsafe { alloc::dealloc(self.start(), self.layout) }
    }
}

/// Pages as a transfer buffer of one member, for any of its queues.
pub(super) struct Import {
    pub buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    member: Arc<Member>,
}

impl Import {
    pub unsafe fn new(member: &Arc<Member>, pages: &Pages) -> VkResult<Self> {
        let mut this = Self {
            buffer: vk::Buffer::null(),
            memory: pages.import(member)?,
            member: member.clone(),
        };
        let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(HOST_HANDLE);
        let mut info = vk::BufferCreateInfo::default()
            .size(pages.len())
            .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST)
            .push_next(&mut external);
        if member.families.len() > 1 {
            info = info
                .sharing_mode(vk::SharingMode::CONCURRENT)
                .queue_family_indices(&member.families);
        }
        this.buffer = member.device.create_buffer(&info, None)?;
        member.device.bind_buffer_memory(this.buffer, this.memory, 0)?;
        Ok(this)
    }
}

impl Drop for Import {
    fn drop(&mut self) {
        // SAFETY: whatever uses the buffer holds a lease on it until its commands have run.
        unsafe {
            self.member.device.destroy_buffer(self.buffer, None);
            self.member.device.free_memory(self.memory, None);
        }
    }
}
