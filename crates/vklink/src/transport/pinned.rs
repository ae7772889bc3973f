//! Host memory that drivers import.
//!
//! A driver that cannot import, or that refuses to, gets a mirror, in mappable memory of its own. The CPU
//! then copies what a batch reads into the mirror before it, and what it writes out of the mirror after it.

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
pub(crate) fn refused(member: &Member, size: u64, cause: vk::Result) -> vk::Result {
    let (index, name) = (member.physical, member.gpu.name());
    say(format_args!("cannot pin {size} bytes of host memory for GPU {index} ({name}): {cause:?}"));
    vk::Result::ERROR_OUT_OF_HOST_MEMORY
}

impl Pages {
    /// At least `size` bytes, in whole pages of `page_size`.
    pub fn new(size: u64, page_size: u64) -> VkResult<Arc<Self>> {
        let allocate = || {
            let size = usize::try_from(size.max(1)).ok()?;
            let layout = Layout::from_size_align(size, page_size as usize).ok()?.pad_to_align();
            // SAFETY: the layout's size is not zero.
            Some(Arc::new(Self { start: NonNull::new(unsafe { alloc::alloc(layout) })?, layout }))
        };
        allocate().ok_or_else(|| {
            say(format_args!("cannot allocate {size} bytes of host memory"));
            vk::Result::ERROR_OUT_OF_HOST_MEMORY
        })
    }

    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn len(&self) -> u64 {
        self.layout.size() as u64
    }

    /// The whole pages that hold these bytes.
    pub fn around(&self, bytes: &Range<u64>) -> Range<u64> {
        let page = self.layout.align() as u64;
        let end = bytes.end.min(self.len()).next_multiple_of(page);
        (bytes.start / page * page).min(end)..end
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: `new` allocated this pointer with this layout.
        unsafe { alloc::dealloc(self.start(), self.layout) }
    }
}

/// Pages of host memory as one member's device memory: imported, or else mirrored.
pub(crate) struct Attached {
    pub memory: vk::DeviceMemory,
    /// Which of the pages. A mirror is always of all.
    pub bytes: Range<u64>,
    /// The address of the mirror, if the member has not the pages themselves.
    mirror: Option<usize>,
    pub member: Arc<Member>,
    pages: Arc<Pages>,
}

/// Some bytes of a mirror.
#[derive(Clone)]
pub(crate) struct Span(Arc<Attached>, Range<u64>);

impl Attached {
    /// Imports `bytes`, which must be whole pages. If the driver will not, mirrors all the pages.
    pub unsafe fn new(
        member: &Arc<Member>,
        pages: &Arc<Pages>,
        bytes: Range<u64>,
        flags: vk::MemoryAllocateFlags,
    ) -> VkResult<Arc<Self>> {
        let attach = |bytes: Range<u64>, imports: bool| {
            let start = pages.start().add(bytes.start as usize).cast();
            let mut import = vk::ImportMemoryHostPointerInfoEXT::default()
                .handle_type(HOST_HANDLE)
                .host_pointer(start);
            let info = vk::MemoryAllocateInfo::default()
                .allocation_size(bytes.end - bytes.start)
                .memory_type_index(member.host_type(imports.then_some(start))?);
            let info = if imports { info.push_next(&mut import) } else { info };
            let mut chained = vk::MemoryAllocateFlagsInfo::default().flags(flags);
            let info = if flags.is_empty() { info } else { info.push_next(&mut chained) };
            let memory = member.device.allocate_memory(&info, None)?;
            let mut this =
                Self { memory, bytes, mirror: None, member: member.clone(), pages: pages.clone() };
            if !imports {
                let start = member.device.map_memory(memory, 0, pages.len(), Default::default())?;
                this.mirror = Some(start.expose_provenance());
            }
            VkResult::Ok(Arc::new(this))
        };
        if member.imports() {
            match attach(bytes.clone(), true) {
                Ok(imported) => return Ok(imported),
                Err(cause) => member.notes.failed_import(bytes.end - bytes.start, cause),
            }
        }
        attach(0..pages.len(), false).map_err(|cause| refused(member, pages.len(), cause))
    }

    pub fn is_mirror(&self) -> bool {
        self.mirror.is_some()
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

    /// Copies the pages to the mirror.
    ///
    /// # Safety
    /// No GPU may be using these bytes of the mirror, and nothing be writing them in the pages.
    pub unsafe fn refresh(&self) {
        let (pages, mirror, count) = self.ends();
        mirror.copy_from_nonoverlapping(pages, count);
    }

    /// Copies the mirror to the pages.
    ///
    /// # Safety
    /// No GPU may be writing these bytes of the mirror, and nothing else be using them in the pages.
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
            attached: Attached::new(member, pages, 0..pages.len(), Default::default())?,
        };
        let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(HOST_HANDLE);
        let mut info = vk::BufferCreateInfo::default()
            .size(pages.len())
            .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST);
        // Imported memory is exclusive, and each family acquires it from outside as it needs it.
        let families = member.queues.in_use();
        if !this.attached.is_mirror() {
            info = info.push_next(&mut external);
        } else if families.len() > 1 {
            info = info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&families);
        }
        this.buffer = member.device.create_buffer(&info, None)?;
        member.device.bind_buffer_memory(this.buffer, this.attached.memory, 0)?;
        Ok(this)
    }

    pub fn is_of(&self, member: &Member) -> bool {
        self.attached.member.physical == member.physical
    }
}

impl Drop for Import {
    fn drop(&mut self) {
        // SAFETY: whatever uses the buffer holds a lease on it until its commands have run.
        unsafe { self.attached.member.device.destroy_buffer(self.buffer, None) }
    }
}
