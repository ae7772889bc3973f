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
use device_group_vulkan::{Result, commands::Commands};

use super::{
    hook::{Allocator, slice, unexpected},
    interceptor::with_device,
};
use crate::command::Command;

table! {
    PFN_vkCreateCommandPool => create_pool,
    PFN_vkResetCommandPool => reset_pool,
    PFN_vkTrimCommandPool => trim_pool,
    PFN_vkFreeCommandBuffers => free,
    PFN_vkResetCommandBuffer => reset,
    PFN_vkDestroyCommandPool => destroy_pool,
    PFN_vkAllocateCommandBuffers => allocate,
    PFN_vkBeginCommandBuffer => begin,
    PFN_vkEndCommandBuffer => end,
}

#[derive(Default)]
struct Storage {
    /// They borrow from `arena` until it is reset.
    commands: Vec<Command<'static>>,
    arena: Bump,
}

/// wgpu records one buffer of a pool at a time, and resets them all together. So each is a stretch of its
/// pool's storage.
struct List {
    pool: *mut Pool,
    /// What it uses in place of that, in a pool that a game treats otherwise.
    own: Option<Box<Storage>>,
    stretch: Range<usize>,
    /// It has been begun since the pool was reset.
    is_used: bool,
    /// A call that could not be listed. Recording cannot fail, so the submission does.
    unexpected: Option<&'static str>,
    /// The pool of a query for an acceleration structure's size, and its result.
    measured: Option<(vk::QueryPool, u64)>,
}

#[derive(Default)]
struct Pool {
    device: vk::Device,
    lists: Vec<*mut List>,
    storage: Storage,
    /// A list is recording into that.
    is_recording: bool,
    /// A list has been freed or begun again since the pool was reset, and its stretch cannot be reclaimed.
    has_gaps: bool,
    /// The most commands that it has held of late.
    peak: usize,
}

impl List {
    /// # Safety
    /// The pool must be alive.
    unsafe fn storage(&mut self) -> *mut Storage {
        // SAFETY: the caller keeps the pool alive.
        self.own.as_deref_mut().map_or(unsafe { &raw mut (*self.pool).storage }, std::ptr::from_mut)
    }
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
        // SAFETY: the caller has the list and its pool to itself. Only commands borrow from the
        // arena, and a reset drops them first.
        unsafe {
            let list = &mut *list_of(buffer);
            let (device, storage) = ((*list.pool).device, list.storage());
            Self { list, commands: &mut (*storage).commands, arena: &(*storage).arena, device }
        }
    }

    pub fn push(&mut self, command: Command<'static>) {
        self.commands.push(command);
    }

    /// Keeps a call whose effects are not known, worded to follow "the game uses".
    pub fn push_unfollowed(
        &mut self,
        cause: &'static str,
        call: impl Fn(Commands) + Copy + 'static,
    ) {
        let _ = with_device(self.device, |interceptor| {
            interceptor.note_unfollowed(cause);
            vk::Result::SUCCESS
        });
        self.push(Command::Unfollowed(self.arena.alloc(call)));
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
    let (list, storage) = unsafe {
        let list = &*list_of(buffer);
        (list, list.own.as_deref().unwrap_or_else(|| &(*list.pool).storage))
    };
    list.unexpected
        .map_or(Ok(&storage.commands[list.stretch.clone()]), |call| Err(unexpected(call)))
}

/// Adds a secondary buffer's commands. They borrow from its arena, whose reset makes this list invalid anyway.
///
/// # Safety
/// The secondary buffer must be one of these, and have been ended.
pub unsafe fn include(list: &mut Recording, secondary: vk::CommandBuffer) {
    // SAFETY: the caller's buffer has been ended. Its storage is reached through `list` if they share it.
    let (commands, unexpected) = unsafe {
        let it = &*list_of(secondary);
        let all = match &it.own {
            Some(own) => &own.commands,
            None if it.pool == list.list.pool && list.list.own.is_none() => &*list.commands,
            None => &(*it.pool).storage.commands,
        };
        (all[it.stretch.clone()].to_vec(), it.unexpected)
    };
    list.commands.extend(commands);
    list.list.unexpected = list.list.unexpected.or(unexpected);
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
    let pool = unsafe { &mut *(pool.as_raw() as *mut Pool) };
    let Pool { storage: Storage { commands, arena }, lists, peak, .. } = pool;
    for &list in &*lists {
        // SAFETY: the list is the pool's, which the caller has to itself.
        let list = unsafe { &mut *list };
        (list.own, list.stretch, list.is_used) = (None, 0..0, false);
    }
    // wgpu hands its pools round, so each would keep room for the longest pass that ever was.
    *peak = commands.len().max(*peak - *peak / 32);
    commands.clear();
    if commands.capacity() > 4 * *peak {
        commands.shrink_to(2 * *peak);
    }
    arena.reset();
    (pool.is_recording, pool.has_gaps) = (false, false);
    vk::Result::SUCCESS
}

unsafe extern "system" fn trim_pool(
    _: vk::Device,
    _: vk::CommandPool,
    _: vk::CommandPoolTrimFlags,
) {
}

unsafe extern "system" fn destroy_pool(_: vk::Device, pool: vk::CommandPool, _: Allocator) {
    if pool.is_null() {
        return;
    }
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
                own: None,
                stretch: 0..0,
                is_used: false,
                unexpected: None,
                measured: None,
            }));
            (*pool).lists.push(list);
            out.add(at).write(Handle::from_raw(list as u64));
        }
    }
    vk::Result::SUCCESS
}

unsafe extern "system" fn free(
    _: vk::Device,
    pool: vk::CommandPool,
    count: u32,
    buffers: *const vk::CommandBuffer,
) {
    // SAFETY: `create_pool` made the handle, and `allocate` boxed its lists. Vulkan's callers have the pool to
    // themselves, and free only buffers that are not pending.
    unsafe {
        let (pool, freed) = (&mut *(pool.as_raw() as *mut Pool), slice(buffers, count));
        pool.has_gaps = true;
        let is_freed = |list: &mut *mut List| freed.iter().any(|&it| list_of(it) == *list);
        pool.lists.extract_if(.., is_freed).for_each(|list| drop(Box::from_raw(list)));
    }
}

/// Beginning a buffer again resets it.
unsafe extern "system" fn reset(
    _: vk::CommandBuffer,
    _: vk::CommandBufferResetFlags,
) -> vk::Result {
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
    pool.has_gaps |= std::mem::replace(&mut list.is_used, true);
    list.own = (pool.has_gaps || pool.is_recording).then(Box::default);
    pool.is_recording |= list.own.is_none();
    let start = if list.own.is_some() { 0 } else { pool.storage.commands.len() };
    (list.stretch, list.unexpected) = (start..start, None);
    vk::Result::SUCCESS
}

unsafe extern "system" fn end(buffer: vk::CommandBuffer) -> vk::Result {
    // SAFETY: `allocate` made the handle, and Vulkan's callers end only a buffer that is recording, with
    // its pool to themselves.
    unsafe {
        let Recording { list, commands, .. } = Recording::of(buffer);
        list.stretch.end = commands.len();
        (*list.pool).is_recording &= list.own.is_some();
    }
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
    }

    #[test]
    fn buffers_of_one_pool_may_be_recorded_together_and_again() {
        // SAFETY: `outcome` has allocated both and begun the first, and nothing else uses the pool.
        let length = outcome(|[first, second]| unsafe {
            for _ in 0..100 {
                let _ = begin(second, null());
                for buffer in [second, first, second] {
                    Recording::of(buffer).push(Command::EndPass);
                }
                let _ = end(second);
            }
            assert_eq!(read(second).unwrap().len(), 2);
            assert_eq!((*(*list_of(first)).pool).storage.commands.len(), 100);
            include(&mut Recording::of(first), second);
        });
        assert_eq!(length, Ok(102));
    }
}
