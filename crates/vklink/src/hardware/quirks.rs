//! Faults of drivers that programs work around by vendor.
//!
//! A program asks one physical device who made it, and so would protect that GPU alone. These are the
//! faults that wgpu-hal 29 and 30 know, and one that only vklink's threads would meet, each avoided on the GPUs
//! that have it. RADV's wrong memory budget is left out: it comes of importing a `dma_buf`, which a group cannot do.

use ash::vk;

const INTEL: u32 = 0x8086;
const NVIDIA: u32 = 0x10de;
const QUALCOMM: u32 = 0x5143;

#[derive(Clone, Copy, Default)]
pub(crate) struct Quirks {
    /// NVIDIA fills the wrong bytes if 4,096 or more start at no multiple of 16.
    misplaces_fills: bool,
    /// Qualcomm runs out of memory on a subpass that has no colours but points to a resolve list.
    pub reads_empty_resolve_lists: bool,
    /// Qualcomm's compiler fails on named inputs and outputs.
    pub rejects_debug_names: bool,
    /// Intel's integrated GPUs draw wrongly with `VK_EXT_robustness2` on Windows, before driver 101.2115.
    pub breaks_robustness2: bool,
    /// NVIDIA's own driver spends much CPU time on threads in `vkWaitSemaphores`, and not on those that
    /// wait for fences (vkd3d-proton#2952). That names no version which has mended it.
    pub slow_timeline_waits: bool,
}

impl Quirks {
    pub fn of(properties: &vk::PhysicalDeviceProperties, driver: vk::DriverId) -> Self {
        Self {
            misplaces_fills: properties.vendor_id == NVIDIA,
            reads_empty_resolve_lists: properties.vendor_id == QUALCOMM,
            rejects_debug_names: properties.vendor_id == QUALCOMM,
            breaks_robustness2: properties.vendor_id == INTEL
                && properties.device_type == vk::PhysicalDeviceType::INTEGRATED_GPU
                && driver == vk::DriverId::INTEL_PROPRIETARY_WINDOWS
                && properties.driver_version < (101 << 14 | 2115),
            slow_timeline_waits: driver == vk::DriverId::NVIDIA_PROPRIETARY,
        }
    }

    /// How many bytes at the start of a fill need a command of their own.
    pub fn head_of_fill(self, offset: u64, size: u64) -> u64 {
        if self.misplaces_fills && size >= 4096 { offset.next_multiple_of(16) - offset } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_old_integrated_intel_on_windows_loses_robustness2() {
        let breaks = |build: u32, driver| {
            let properties = vk::PhysicalDeviceProperties::default()
                .vendor_id(INTEL)
                .device_type(vk::PhysicalDeviceType::INTEGRATED_GPU)
                .driver_version(101 << 14 | build);
            Quirks::of(&properties, driver).breaks_robustness2
        };
        assert!(breaks(2114, vk::DriverId::INTEL_PROPRIETARY_WINDOWS));
        assert!(!breaks(2115, vk::DriverId::INTEL_PROPRIETARY_WINDOWS));
        assert!(!breaks(2114, vk::DriverId::INTEL_OPEN_SOURCE_MESA));
    }
}
