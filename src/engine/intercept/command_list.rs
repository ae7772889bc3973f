//! Command pools and buffers that are only lists.
//!
//! A handle is a pointer to its pool or list. Vulkan makes the caller keep each pool to one thread at a
//! time, so recording takes no lock.

use std::{
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

use ash::vk::{self, Handle};
use bumpalo::Bump;

use super::hook::{Allocator, slice, unexpected};
use crate::{engine::command::Command, vulkan::Result};

table! {
    PFN_vkCreateCommandPool => create_pool,
    PFN_vkResetCommandPool => reset_pool,
    PFN_vkDestroyCommandPool => destroy_pool,
    PFN_vkAllocateCommandBuffers => allocate,
    PFN_vkBeginCommandBuffer => begin,
    PFN_vkEndCommandBuffer => end,
}

/// wgpu records one buffer of a pool at a time, so each is a stretch of the pool's commands.
struct List {
    pool: *mut Pool,
    stretch: Range<usize>,
    /// A call that could not be listed. Recording cannot fail, so the submission does.
    unexpected: Option<&'static str>,
    /// The pool of a query for an acceleration structure's size, and its result.
    measured: Option<(vk::QueryPool, u64)>,
}

#[derive(Default)]
struct Pool {
    device: vk::Device,
    lists: Vec<*mut List>,
    /// The commands of all the pool's lists. They borrow from `arena` until the pool is reset.
    commands: Vec<Command<'static>>,
    arena: Bump,
    /// The list that was begun last.
    latest: Option<*mut List>,
    /// The most commands that it has held of late.
    peak: usize,
}

fn list_of(buffer: vk::CommandBuffer) -> *mut List {
    buffer.as_raw() as *mut List
}

/// A list that is being recorded, for the length of one call.
pub struct Recording<'a> {
    list: &'a mut List,
    commands: &'a mut Vec<Command<'static>>,
    arena: &'static Bump,
    device: vk::Device,
}

impl Recording<'_> {
    /// # Safety
    /// The buffer must be one of these and be recording, and no other thread may use its pool. Whatever
    /// is borrowed from the arena must go into this list and nowhere else.
    pub unsafe fn of(buffer: vk::CommandBuffer) -> Self {
        // SAFETY: the caller has the list and its pool to itself. Only the pool's commands borrow from the
        // arena, and a reset drops them first.
        unsafe {
            let list = &mut *list_of(buffer);
            let pool = list.pool;
            Self {
                list,
                commands: &mut (*pool).commands,
                arena: &(*pool).arena,
                device: (*pool).device,
            }
        }
    }

    pub fn push(&mut self, command: Command<'static>) {
        self.commands.push(command);
    }

    /// Puts a command ahead of the latest ones that `skips` holds for.
    pub fn insert_before(&mut self, command: Command<'static>, skips: impl Fn(&Command) -> bool) {
        let own = &self.commands[self.list.stretch.start..];
        let skipped = own.iter().rev().take_while(|it| skips(it)).count();
        self.commands.insert(self.commands.len() - skipped, command);
    }

    pub fn arena(&self) -> &'static Bump {
        self.arena
    }

    pub fn device(&self) -> vk::Device {
        self.device
    }

    pub fn measured(&mut self) -> &mut Option<(vk::QueryPool, u64)> {
        &mut self.list.measured
    }

    /// Copies an argument into the arena.
    ///
    /// # Safety
    /// As for [`slice`].
    pub unsafe fn keep<T: Copy>(&self, start: *const T, count: u32) -> &'static mut [T] {
        // SAFETY: the caller gives `count` values.
        self.arena.alloc_slice_copy(unsafe { slice(start, count) })
    }

    pub fn expect(&mut self, holds: bool, otherwise: &'static str) {
        if !holds {
            self.list.unexpected.get_or_insert(otherwise);
        }
    }
}

/// Runs the body of a `vkCmd*` hook. Such a call returns nothing, so a panic fails the buffer's submission.
///
/// # Safety
/// As for [`Recording::of`].
#[inline]
pub unsafe fn record(buffer: vk::CommandBuffer, body: impl FnOnce(&mut Recording)) {
    // SAFETY: the caller's buffer is recording, and it has the pool to itself.
    let mut list = unsafe { Recording::of(buffer) };
    let outcome = catch_unwind(AssertUnwindSafe(|| body(&mut list)));
    list.expect(outcome.is_ok(), "a command whose recording panicked");
}

/// The commands of a buffer that has been ended.
///
/// # Safety
/// The buffer must be one of these, and its pool must not be reset or recorded into during `'a`.
pub unsafe fn read<'a>(buffer: vk::CommandBuffer) -> Result<&'a [Command<'a>]> {
    // SAFETY: the caller keeps the list and its pool alive and unchanged.
    let (list, pool) = unsafe { (&*list_of(buffer), &*(*list_of(buffer)).pool) };
    list.unexpected.map_or(Ok(&pool.commands[list.stretch.clone()]), |call| Err(unexpected(call)))
}

unsafe extern "system" fn create_pool(
    device: vk::Device,
    _: *const vk::CommandPoolCreateInfo,
    _: Allocator,
    out: *mut vk::CommandPool,
) -> vk::Result {
    let pool = Box::new(Pool { device, ..Pool::default() });
    // SAFETY: Vulkan's callers give room for one handle.
    unsafe { out.write(Handle::from_raw(Box::into_raw(pool) as u64)) };
    vk::Result::SUCCESS
}

unsafe extern "system" fn reset_pool(
    _: vk::Device,
    pool: vk::CommandPool,
    _: vk::CommandPoolResetFlags,
) -> vk::Result {
    // SAFETY: `create_pool` made the handle. Vulkan's callers have the pool to themselves, and none of
    // its buffers is pending, so the worker reads none.
    let Pool { commands, arena, peak, .. } = unsafe { &mut *(pool.as_raw() as *mut Pool) };
    // wgpu hands its pools round, so each would keep room for the longest pass that ever was.
    *peak = commands.len().max(*peak - *peak / 32);
    commands.clear();
    if commands.capacity() > 4 * *peak {
        commands.shrink_to(2 * *peak);
    }
    arena.reset();
    vk::Result::SUCCESS
}

unsafe extern "system" fn destroy_pool(_: vk::Device, pool: vk::CommandPool, _: Allocator) {
    // SAFETY: `create_pool` and `allocate` boxed these, and Vulkan's callers destroy a pool once, when none
    // of its buffers is pending.
    unsafe {
        let pool = Box::from_raw(pool.as_raw() as *mut Pool);
        pool.lists.iter().for_each(|&list| drop(Box::from_raw(list)))
    }
}

unsafe extern "system" fn allocate(
    _: vk::Device,
    info: *const vk::CommandBufferAllocateInfo,
    out: *mut vk::CommandBuffer,
) -> vk::Result {
    // SAFETY: `create_pool` made the handle. Vulkan's callers have the pool to themselves, and give room
    // for as many buffers as they ask for.
    unsafe {
        let pool = (*info).command_pool.as_raw() as *mut Pool;
        for at in 0..(*info).command_buffer_count as usize {
            let list = Box::into_raw(Box::new(List {
                pool,
                stretch: 0..0,
                unexpected: None,
                measured: None,
            }));
            (*pool).lists.push(list);
            out.add(at).write(Handle::from_raw(list as u64));
        }
    }
    vk::Result::SUCCESS
}

unsafe extern "system" fn begin(
    buffer: vk::CommandBuffer,
    _: *const vk::CommandBufferBeginInfo,
) -> vk::Result {
    // SAFETY: `allocate` made the handle, and Vulkan's callers have its pool to themselves.
    let (list, pool) = unsafe { (&mut *list_of(buffer), (*list_of(buffer)).pool) };
    // SAFETY: the same pool, which outlives its lists.
    let pool = unsafe { &mut *pool };
    (list.stretch, list.unexpected) = (pool.commands.len()..pool.commands.len(), None);
    pool.latest = Some(list_of(buffer));
    vk::Result::SUCCESS
}

unsafe extern "system" fn end(buffer: vk::CommandBuffer) -> vk::Result {
    // SAFETY: `allocate` made the handle, and Vulkan's callers end only a buffer that is recording, with
    // its pool to themselves.
    let (latest, mut recording) =
        unsafe { ((*(*list_of(buffer)).pool).latest, Recording::of(buffer)) };
    let otherwise = "vkBeginCommandBuffer while another buffer of the pool was recording";
    recording.expect(latest == Some(list_of(buffer)), otherwise);
    recording.list.stretch.end = recording.commands.len();
    vk::Result::SUCCESS
}

#[cfg(test)]
mod tests {
    use std::ptr::null;

    use super::*;

    /// What comes of the first of a pool's two buffers, after `record` has had both.
    fn outcome(record: impl FnOnce([vk::CommandBuffer; 2])) -> Result<usize, String> {
        let (device, mut pool, mut buffers) = <(_, _, [vk::CommandBuffer; 2])>::default();
        // SAFETY: the calls are in Vulkan's order, on one thread, with room for what they make.
        unsafe {
            let _ = create_pool(device, null(), null(), &mut pool);
            let info = vk::CommandBufferAllocateInfo::default().command_pool(pool);
            let _ = allocate(device, &info.command_buffer_count(2), buffers.as_mut_ptr());
            let _ = begin(buffers[0], null());
            record(buffers);
            let _ = end(buffers[0]);
            let length = read(buffers[0]).map(<[_]>::len).map_err(|error| error.to_string());
            destroy_pool(device, pool, null());
            length
        }
    }

    #[test]
    fn a_call_that_cannot_be_listed_fails_the_submission() {
        // SAFETY: `outcome` has begun the first buffer, and nothing else uses the pool.
        let first = |buffers: [_; 2]| unsafe { Recording::of(buffers[0]) };
        assert_eq!(outcome(|buffers| first(buffers).push(Command::EndPass)), Ok(1));
        let message = outcome(|buffers| first(buffers).expect(false, "vkCmdNovel")).unwrap_err();
        assert!(message.contains("wgpu has called vkCmdNovel"), "{message}");
        // SAFETY: as for `first`.
        let message = outcome(|buffers| unsafe { record(buffers[0], |_| panic!("in a hook")) });
        assert!(message.unwrap_err().contains("recording panicked"));
        // SAFETY: `outcome` has allocated the second buffer, and nothing else uses the pool.
        let message = outcome(|buffers| _ = unsafe { begin(buffers[1], null()) }).unwrap_err();
        assert!(message.contains("another buffer of the pool"), "{message}");
    }
}
