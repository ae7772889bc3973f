//! The size of texel blocks, which a peer copy needs in order to move only the bytes that it names.

use ash::vk;

/// A block of texels as a buffer holds it.
#[derive(Clone, Copy)]
pub(crate) struct Block {
    pub bytes: u64,
    pub width: u32,
    pub height: u32,
}

/// The block of one aspect of a Vulkan 1.0 format.
pub(crate) fn block(format: vk::Format, aspect: vk::ImageAspectFlags) -> Option<Block> {
    const ASTC: [(u32, u32); 14] = [
        (4, 4),
        (5, 4),
        (5, 5),
        (6, 5),
        (6, 6),
        (8, 5),
        (8, 6),
        (8, 8),
        (10, 5),
        (10, 6),
        (10, 8),
        (10, 10),
        (12, 10),
        (12, 12),
    ];
    // The core formats are numbered in runs of one size.
    let (bytes, (width, height)) = match format.as_raw() {
        _ if aspect == vk::ImageAspectFlags::STENCIL => (1, (1, 1)),
        1 | 9..=15 | 127 => (1, (1, 1)),
        2..=8 | 16..=22 | 70..=76 | 124 | 128 => (2, (1, 1)),
        23..=36 => (3, (1, 1)),
        37..=69 | 77..=83 | 98..=100 | 122 | 123 | 125 | 126 | 129 | 130 => (4, (1, 1)),
        84..=90 => (6, (1, 1)),
        91..=97 | 101..=103 | 110..=112 => (8, (1, 1)),
        104..=106 => (12, (1, 1)),
        107..=109 | 113..=115 => (16, (1, 1)),
        116..=118 => (24, (1, 1)),
        119..=121 => (32, (1, 1)),
        131..=134 | 139 | 140 | 147..=150 | 153 | 154 => (8, (4, 4)),
        135..=138 | 141..=146 | 151 | 152 | 155 | 156 => (16, (4, 4)),
        astc @ 157..=184 => (16, ASTC[(astc as usize - 157) / 2]),
        _ => return None,
    };
    Some(Block { bytes, width, height })
}
