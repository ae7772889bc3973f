//! Results that a test asks a group to return.

use ash::vk;

/// A kind of call that can be made to fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Call {
    /// `vkAcquireNextImageKHR` and `vkAcquireNextImage2KHR`.
    Acquire,
    /// `vkQueueSubmit` and `vkQueueSubmit2`.
    Submit,
    /// `vkQueuePresentKHR`.
    Present,
    /// Both queries for a surface's device-group modes.
    SurfaceModes,
    /// `vkCreateSwapchainKHR`.
    CreateSwapchain,
    /// `vkAllocateMemory`.
    Allocate,
}

/// What happens when a [`Fault`] comes due.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect {
    /// The call returns this. An out-of-date swapchain, a lost surface and a lost device stay so.
    Return(vk::Result),
    /// From now on surfaces offer only these modes. A swapchain made with others is suboptimal.
    SurfaceModes(vk::DeviceGroupPresentModeFlagsKHR),
    /// For this many queries, surfaces report a size of zero, as a minimised window does on Windows.
    ZeroSize(u32),
}

/// One injected event.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fault {
    /// The kind of call that triggers it.
    pub call: Call,
    /// How many such calls go by first.
    pub after: u32,
    /// What happens.
    pub effect: Effect,
}

impl Fault {
    pub(crate) const SYNTAX: &'static str = "CALL@N=EFFECT entries such as present@10=out-of-date. \
        CALL is acquire, submit, present, surface-modes, create-swapchain or allocate; EFFECT is \
        out-of-date, suboptimal, timeout, surface-lost, device-lost, out-of-host-memory, \
        out-of-device-memory, full-screen-lost, zero-size:QUERIES or modes:local+remote";

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (trigger, effect) = text.split_once('=')?;
        let (call, after) = trigger.split_once('@')?;
        let call = match call {
            "acquire" => Call::Acquire,
            "submit" => Call::Submit,
            "present" => Call::Present,
            "surface-modes" => Call::SurfaceModes,
            "create-swapchain" => Call::CreateSwapchain,
            "allocate" => Call::Allocate,
            _ => return None,
        };
        let effect = match effect.split_once(':') {
            Some(("modes", modes)) => Effect::SurfaceModes(crate::config::modes(modes)?),
            Some(("zero-size", queries)) => Effect::ZeroSize(queries.parse().ok()?),
            _ => Effect::Return(match effect {
                "out-of-date" => vk::Result::ERROR_OUT_OF_DATE_KHR,
                "suboptimal" => vk::Result::SUBOPTIMAL_KHR,
                "timeout" => vk::Result::TIMEOUT,
                "surface-lost" => vk::Result::ERROR_SURFACE_LOST_KHR,
                "device-lost" => vk::Result::ERROR_DEVICE_LOST,
                "out-of-host-memory" => vk::Result::ERROR_OUT_OF_HOST_MEMORY,
                "out-of-device-memory" => vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
                "full-screen-lost" => vk::Result::ERROR_FULL_SCREEN_EXCLUSIVE_MODE_LOST_EXT,
                _ => return None,
            }),
        };
        Some(Self { call, after: after.parse().ok()?, effect })
    }
}

/// The faults still to come, and what past ones have changed.
#[derive(Default)]
pub(crate) struct Faults {
    pub pending: Vec<Fault>,
    pub surface_modes: Option<vk::DeviceGroupPresentModeFlagsKHR>,
    pub zero_size_queries: u32,
}

impl Faults {
    /// Counts one call, and gives the result that it must return, if any.
    pub fn count(&mut self, call: Call) -> Option<vk::Result> {
        let mut result = None;
        self.pending.retain_mut(|fault| {
            if fault.call != call {
                return true;
            }
            if fault.after > 0 {
                fault.after -= 1;
                return true;
            }
            match fault.effect {
                Effect::Return(code) => result = Some(code),
                Effect::SurfaceModes(modes) => self.surface_modes = Some(modes),
                Effect::ZeroSize(queries) => self.zero_size_queries = queries,
            }
            false
        });
        result
    }
}
