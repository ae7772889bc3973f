//! Host memory that drivers import.
//!
//! A driver that cannot import gets a mirror, in mappable memory of its own. The CPU then copies what a
//! batch reads into the mirror before it, and what it writes out of the mirror after it.

use std::{
    alloc::{self, Layout},
    ops::Range,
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
    let (index, name) = (member.physical, member.gpu.name());
    say(format_args!("cannot pin {size} bytes of host memory for GPU {index} ({name}): {cause:?}"));
    vk::Result::ERROR_OUT_OF_HOST_MEMORY
}

impl Pages {
    /// At least `size` bytes, aligned for each of `members`.
    pub fn new(size: u64, members: &[Arc<Member>]) -> VkResult<Arc<Self>> {
        let alignment =
            members.iter().filter_map(|it| it.gpu.import_alignment).fold(4096, u64::max);
        let allocate = || {
            let size = usize::try_from(size.max(1)).ok()?;
            let layout = Layout::from_size_align(size, alignment as usize).ok()?.pad_to_align();
            // SAFETY: the layout's size is not zero.
            Some(Arc::new(Self { start: NonNull::new(unsafe { alloc::alloc(layout) })?, layout }))
        };
        allocate().ok_or_else(|| refused(&members[0], size, vk::Result::ERROR_OUT_OF_HOST_MEMORY))
    }

    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn len(&self) -> u64 {
        self.layout.size() as u64
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: `new` allocated this pointer with this layout.
        unsafe { alloc::dealloc(self.start(), self.layout) }
    }
}

/// Pages as a member's memory.
pub(crate) struct Attached {
    pub memory: vk::DeviceMemory,
    /// The address of the mirror, if the member has not the pages themselves.
    mirror: Option<usize>,
    member: Arc<Member>,
    pages: Arc<Pages>,
}

/// Some bytes of a mirror.
#[derive(Clone)]
pub(crate) struct Span(Arc<Attached>, Range<u64>);

impl Attached {
    pub unsafe fn new(
        member: &Arc<Member>,
        pages: &Arc<Pages>,
        flags: vk::MemoryAllocateFlags,
    ) -> VkResult<Arc<Self>> {
        let attach = || {
            let mut import = vk::ImportMemoryHostPointerInfoEXT::default()
                .handle_type(HOST_HANDLE)
                .host_pointer(pages.start().cast());
            let info = vk::MemoryAllocateInfo::default()
                .allocation_size(pages.len())
                .memory_type_index(member.host_type(pages.start().cast())?);
            let info = if member.imports() { info.push_next(&mut import) } else { info };
            let mut chained = vk::MemoryAllocateFlagsInfo::default().flags(flags);
            let info = if flags.is_empty() { info } else { info.push_next(&mut chained) };
            let memory = member.device.allocate_memory(&info, None)?;
            let mut this =
                Self { memory, mirror: None, member: member.clone(), pages: pages.clone() };
            if !member.imports() {
                let start = member.device.map_memory(memory, 0, pages.len(), Default::default())?;
                this.mirror = Some(start.expose_provenance());
            }
            Ok(Arc::new(this))
        };
        attach().map_err(|cause| refused(member, pages.len(), cause))
    }

    /// `None` if the member has the pages themselves.
    pub fn span(self: &Arc<Self>, bytes: Range<u64>) -> Option<Span> {
        let end = bytes.end.min(self.pages.len());
        self.mirror.map(|_| Span(self.clone(), bytes.start.min(end)..end))
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        // SAFETY: whatever uses the memory holds it until its commands have run.
        unsafe { self.member.device.free_memory(self.memory, None) }
    }
}

impl Span {
    /// A part, counted from its start and cut off at its end.
    pub fn part(&self, offset: u64, size: u64) -> Self {
        let start = self.1.start.saturating_add(offset).min(self.1.end);
        Self(self.0.clone(), start..start.saturating_add(size).min(self.1.end))
    }

    /// The bytes in the pages, those in the mirror, and their number.
    fn ends(&self) -> (*mut u8, *mut u8, usize) {
        let (Self(attached, Range { start, end }), at) = (self, self.1.start as usize);
        let mirror = std::ptr::with_exposed_provenance_mut::<u8>(attached.mirror.unwrap_or(0) + at);
        (attached.pages.start().wrapping_add(at), mirror, (end - start) as usize)
    }

    pub unsafe fn refresh(&self) {
        let (pages, mirror, count) = self.ends();
        mirror.copy_from_nonoverlapping(pages, count);
    }

    pub unsafe fn write_back(&self) {
        let (pages, mirror, count) = self.ends();
        pages.copy_from_nonoverlapping(mirror, count);
    }
}

/// Pages as a transfer buffer of one member, for any of its queues.
pub(super) struct Import {
    pub buffer: vk::Buffer,
    pub attached: Arc<Attached>,
}

impl Import {
    pub unsafe fn new(member: &Arc<Member>, pages: &Arc<Pages>) -> VkResult<Self> {
        let mut this = Self {
            buffer: vk::Buffer::null(),
            attached: Attached::new(member, pages, Default::default())?,
        };
        let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(HOST_HANDLE);
        let mut info = vk::BufferCreateInfo::default()
            .size(pages.len())
            .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST);
        if member.imports() {
            info = info.push_next(&mut external);
        }
        if member.families.len() > 1 {
            info = info
                .sharing_mode(vk::SharingMode::CONCURRENT)
                .queue_family_indices(&member.families);
        }
        this.buffer = member.device.create_buffer(&info, None)?;
        member.device.bind_buffer_memory(this.buffer, this.attached.memory, 0)?;
        Ok(this)
    }
}

impl Drop for Import {
    fn drop(&mut self) {
        // SAFETY: whatever uses the buffer holds a lease on it until its commands have run.
        unsafe { self.attached.member.device.destroy_buffer(self.buffer, None) }
    }
}
