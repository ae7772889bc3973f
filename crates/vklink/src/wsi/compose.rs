//! SUM, which no GPU can do across drivers: the one place where the CPU touches pixels.

use crate::strict::POISON;

/// Adds `instance` to `picture` in every channel. Overflow is undefined in Vulkan: here it wraps,
/// or in strict mode turns the pixel magenta.
pub(super) fn add(picture: &mut [u32], instance: &[u32], strict: bool) {
    const HIGH: u32 = 0x8080_8080;
    for (pixel, &b) in picture.iter_mut().zip(instance) {
        let a = *pixel;
        let sum = ((a & !HIGH) + (b & !HIGH)) ^ ((a ^ b) & HIGH);
        let carries = ((a & b) | ((a | b) & !sum)) & HIGH;
        *pixel = if strict && carries != 0 { POISON } else { sum };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn channels_add_apart_and_overflow_is_loud() {
        let mut picture = [0x7f_01_80_00, 0xff_00_00_10];
        add(&mut picture, &[0x80_7f_7f_ff, 0x01_00_00_10], true);
        assert_eq!(picture, [0xff_80_ff_ff, POISON]);
    }
}
