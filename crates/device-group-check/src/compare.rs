//! Judging pictures, of four bytes a pixel.

/// In 255ths.
const TOLERANCE: u8 = 1;
/// Two drivers differ by more than this only along edges, which are under a twentieth of the picture.
const BETWEEN_DRIVERS: u8 = 16;

fn differing(picture: &[u8], references: &[Vec<u8>], tolerance: u8) -> usize {
    let is_right = |at: usize| {
        let mut others = references.iter().filter(|it| it.len() == picture.len());
        others.any(|other| (at..at + 3).all(|at| picture[at].abs_diff(other[at]) <= tolerance))
    };
    (0..picture.len() / 4).filter(|pixel| !is_right(4 * pixel)).count()
}

/// The pixels that are not what any of the GPUs draws alone.
pub fn wrong_pixels(picture: &[u8], alone: &[Vec<u8>]) -> usize {
    differing(picture, alone, TOLERANCE)
}

/// Whether a picture is as near to the reference as another model of GPU comes, by rounding.
pub fn is_near_on_another_model(picture: &[u8], reference: &[Vec<u8>]) -> bool {
    differing(picture, reference, BETWEEN_DRIVERS) * 20 <= picture.len() / 4
}

/// A picture of one colour would agree with any other.
pub fn is_blank(picture: &[u8]) -> bool {
    picture.chunks(4).all(|pixel| picture.starts_with(pixel))
}
