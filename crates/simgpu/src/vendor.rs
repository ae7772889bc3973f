//! What each make of GPU is like under Linux.

use std::str::FromStr;

use ash::vk::{self, QueueFlags as Flags};

#[derive(Clone, Copy, PartialEq)]
pub enum Vendor {
    Nvidia,
    /// On RADV.
    Amd,
    /// On i915.
    Intel,
}

impl FromStr for Vendor {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        match name {
            "nvidia" => Ok(Self::Nvidia),
            "amd" => Ok(Self::Amd),
            "intel" => Ok(Self::Intel),
            _ => Err(()),
        }
    }
}

impl Vendor {
    pub fn id(self) -> u32 {
        match self {
            Self::Nvidia => 0x10de,
            Self::Amd => 0x1002,
            Self::Intel => 0x8086,
        }
    }

    pub fn families(self) -> Vec<vk::QueueFamilyProperties> {
        let family =
            |queue_flags, queue_count, timestamp_valid_bits, side| vk::QueueFamilyProperties {
                queue_flags,
                queue_count,
                timestamp_valid_bits,
                min_image_transfer_granularity: vk::Extent3D {
                    width: side,
                    height: side,
                    depth: side,
                },
            };
        let compute = Flags::COMPUTE | Flags::TRANSFER;
        let graphics = |count| family(Flags::GRAPHICS | compute, count, 64, 1);
        match self {
            Self::Nvidia => vec![graphics(2), family(Flags::TRANSFER, 2, 0, 8)],
            Self::Amd => vec![graphics(1), family(compute, 4, 64, 1)],
            Self::Intel => vec![graphics(1)],
        }
    }
}
