//! How Linux schedules vklink's threads. Other systems leave them as they start.
//!
//! A thread inherits its policy from the one that starts it, and ours are started by whichever submit first
//! needs them. That may come from a batch thread, which the kernel runs last. So each takes the policy of the
//! thread that made the device, which is the program's choice or the player's.

/// The scheduling policy and niceness of one thread.
#[derive(Clone, Copy)]
pub(super) struct ThreadPolicy(#[cfg(target_os = "linux")] Option<libc::sched_attr>);

#[cfg(target_os = "linux")]
impl ThreadPolicy {
    pub fn of_this_thread() -> Self {
        // SAFETY: all zeros are a valid `sched_attr`, and the call writes no more than its size.
        unsafe {
            let mut own: libc::sched_attr = std::mem::zeroed();
            let failed =
                libc::syscall(libc::SYS_sched_getattr, 0, &raw mut own, size_of_val(&own), 0);
            Self((failed == 0).then_some(own))
        }
    }

    /// Gives it to this thread. From Linux 6.12 on, a thread with `short_turns` has the same share of the
    /// CPU as before, but gets a busy core as soon as it wakes.
    pub fn adopt(self, short_turns: bool) {
        const TURN_IN_NANOSECONDS: u64 = 100_000;
        let Some(mut policy) = self.0 else { return };
        if short_turns && policy.sched_policy == libc::SCHED_OTHER as u32 {
            policy.sched_runtime = TURN_IN_NANOSECONDS;
        }
        // SAFETY: the call reads only the structure, and concerns only this thread. A refusal does no harm.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const policy, 0) };
    }
}

#[cfg(not(target_os = "linux"))]
impl ThreadPolicy {
    pub fn of_this_thread() -> Self {
        Self()
    }

    pub fn adopt(self, _short_turns: bool) {}
}
