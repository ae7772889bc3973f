//! SUM, which no GPU can do across drivers: the one place where the CPU touches pixels.

use ash::vk::Format;
use half::f16;

use crate::strict::POISON;

/// How a swapchain's pixel lies in memory, apart from the order of its colours.
#[derive(Clone, Copy)]
pub(super) enum Texel {
    Bytes,
    /// Two bits of alpha above three colours of ten.
    TenBit,
    HalfFloats,
}

impl Texel {
    pub fn of(format: Format) -> Option<Self> {
        match format {
            Format::B8G8R8A8_SRGB
            | Format::B8G8R8A8_UNORM
            | Format::R8G8B8A8_SRGB
            | Format::R8G8B8A8_UNORM
            | Format::A8B8G8R8_SRGB_PACK32
            | Format::A8B8G8R8_UNORM_PACK32 => Some(Self::Bytes),
            Format::A2B10G10R10_UNORM_PACK32 | Format::A2R10G10B10_UNORM_PACK32 => {
                Some(Self::TenBit)
            }
            Format::R16G16B16A16_SFLOAT => Some(Self::HalfFloats),
            _ => None,
        }
    }

    /// The size of a texel, in words of 32 bits.
    pub fn words(self) -> usize {
        if matches!(self, Self::HalfFloats) { 2 } else { 1 }
    }

    /// Adds `instance` to `picture` in every channel. Overflow is undefined in Vulkan: here it wraps,
    /// or in strict mode turns the pixel magenta.
    pub fn add(self, picture: &mut [u32], instance: &[u32], strict: bool) {
        let words = picture.iter_mut().zip(instance);
        // The top bit of each channel, and magenta.
        let (high, poison) = match self {
            Self::Bytes => (0x8080_8080, POISON),
            Self::TenBit => (0xa008_0200, 0xfff0_03ff),
            Self::HalfFloats => return words.for_each(|(word, &b)| *word = add_halves(*word, b)),
        };
        for (pixel, &b) in words {
            let a = *pixel;
            let sum = ((a & !high) + (b & !high)) ^ ((a ^ b) & high);
            let carries = ((a & b) | ((a | b) & !sum)) & high;
            *pixel = if strict && carries != 0 { poison } else { sum };
        }
    }
}

fn add_halves(a: u32, b: u32) -> u32 {
    let half = |word: u32, shift: u32| f16::from_bits((word >> shift) as u16);
    let sum = |shift| u32::from((half(a, shift) + half(b, shift)).to_bits()) << shift;
    // Each instance is mostly zeros.
    if a == 0 || b == 0 { a | b } else { sum(0) | sum(16) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn channels_add_apart_and_overflow_is_loud() {
        let mut picture = [0x7f_01_80_00, 0xff_00_00_10];
        Texel::Bytes.add(&mut picture, &[0x80_7f_7f_ff, 0x01_00_00_10], true);
        assert_eq!(picture, [0xff_80_ff_ff, POISON]);

        let pack = |[a, r, g, b]: [u32; 4]| a << 30 | r << 20 | g << 10 | b;
        let mut picture = [[1, 511, 255, 1000], [0, 0, 512, 0]].map(pack);
        Texel::TenBit.add(&mut picture, &[[2, 512, 1, 23], [0, 0, 512, 0]].map(pack), true);
        assert_eq!(picture, [[3, 1023, 256, 1023], [3, 1023, 0, 1023]].map(pack));
    }

    #[test]
    fn half_floats_add_as_numbers() {
        let pack = |pair: [f32; 2]| {
            let [low, high] = pair.map(|value| u32::from(f16::from_f32(value).to_bits()));
            high << 16 | low
        };
        let mut picture = [[0.25, 3.0], [0.0, 0.0]].map(pack);
        Texel::HalfFloats.add(&mut picture, &[[0.5, -1.0], [7.0, 1.0]].map(pack), true);
        assert_eq!(picture, [[0.75, 2.0], [7.0, 1.0]].map(pack));
    }
}
