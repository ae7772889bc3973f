//! Combining image instances into the picture on the screen.

use std::ops::Range;

use crate::hardware::member::LOUD;

/// Adds `instance` to `picture` in every channel. Overflow is undefined in Vulkan: here it wraps,
/// or in strict mode turns the pixel magenta.
pub(super) fn add(picture: &mut [u32], instance: &[u32], strict: bool) {
    const HIGH: u32 = 0x8080_8080;
    for (pixel, &b) in picture.iter_mut().zip(instance) {
        let a = *pixel;
        let sum = ((a & !HIGH) + (b & !HIGH)) ^ ((a ^ b) & HIGH);
        let carries = ((a & b) | ((a | b) & !sum)) & HIGH;
        *pixel = if strict && carries != 0 { LOUD } else { sum };
    }
}

pub(super) fn copy_columns(
    picture: &mut [u32],
    instance: &[u32],
    width: usize,
    columns: Range<usize>,
) {
    for (to, from) in picture.chunks_exact_mut(width).zip(instance.chunks_exact(width)) {
        to[columns.clone()].copy_from_slice(&from[columns.clone()]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn channels_add_apart_and_overflow_is_loud() {
        let mut picture = [0x7f_01_80_00, 0xff_00_00_10];
        add(&mut picture, &[0x80_7f_7f_ff, 0x01_00_00_10], true);
        assert_eq!(picture, [0xff_80_ff_ff, LOUD]);
    }
}
