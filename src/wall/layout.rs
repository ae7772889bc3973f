//! A wall's geometry: where each display lies in the picture, what it sees, and what it shares with others.

use bevy_math::{IRect, IVec2, Mat3, Quat, Rect, URect, UVec2, Vec2, Vec3};

use super::description::{DisplayPlace, DisplayWall, WallDisplay, WallError};

/// No GPU has larger images.
const MAX_SIDE: u32 = 1 << 16;
/// A display fades into at most this many others. `draw.wgsl` has the same number.
pub const MAX_OVERLAPS: usize = 16;
/// The cosine of the angle at a display's corner, which measured corners never make quite square.
const MAX_SKEW: f32 = 0.035;
/// Two displays in space are neighbours if their corners are this near, as a part of a diagonal.
const JOINED: f32 = 0.05;

/// A checked wall.
#[derive(Debug, Clone, PartialEq)]
pub struct Layout {
    /// Of the picture.
    pub size: UVec2,
    pub parts: Vec<Part>,
}

/// One display's share of a [`Layout`].
#[derive(Debug, Clone, PartialEq)]
pub struct Part {
    pub monitor: Option<String>,
    /// In the picture.
    pub rect: URect,
    /// `None` in a flat wall.
    pub view: Option<View>,
    /// Takes `(u, v, 1)`, from the display's top left, to the direction from the eye or the point in the flat picture.
    pub to_wall: Mat3,
}

/// What the eye sees through a display in space.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct View {
    pub eye: Vec3,
    /// Turns the camera square to the display.
    pub rotation: Quat,
    /// The display's edges, as tangents of their angles from that direction.
    pub tangents: Rect,
}

impl Layout {
    pub fn new(wall: &DisplayWall) -> Result<Self, WallError> {
        let fail = |at: usize, problem: &str| {
            WallError::of_display(at, wall.displays[at].monitor.as_deref(), problem)
        };
        let mut parts = Vec::<Part>::new();
        for (at, display) in wall.displays.iter().enumerate() {
            let part = Part::new(display, wall.eye).map_err(|problem| fail(at, problem))?;
            if parts.first().is_some_and(|first| first.view.is_some() != part.view.is_some()) {
                return Err(fail(
                    at,
                    "a wall's displays must all have a position, or all have corners",
                ));
            }
            let is_same = |other: &Part| {
                let names = other.monitor.as_ref().zip(part.monitor.as_ref());
                names.is_some_and(|(a, b)| a.trim().eq_ignore_ascii_case(b.trim()))
            };
            if let Some(other) = parts.iter().position(is_same) {
                return Err(fail(at, &format!("display {} has that monitor too", other + 1)));
            }
            parts.push(part);
        }
        if parts.iter().any(|part| part.view.is_some()) {
            unfold(&mut parts);
        }
        let size = parts.iter().fold(UVec2::ZERO, |size, part| size.max(part.rect.max));
        let layout = Self { size, parts };
        match (0..layout.parts.len()).find(|&at| layout.overlaps(at).count() > MAX_OVERLAPS) {
            Some(at) => Err(fail(at, &format!("it overlaps more than {MAX_OVERLAPS} others"))),
            None => Ok(layout),
        }
    }

    pub fn is_in_space(&self) -> bool {
        self.parts.iter().any(|part| part.view.is_some())
    }

    /// The other displays that show some of what this one does, each with the map from this one's `(u, v, 1)` to its own.
    pub fn overlaps(&self, index: usize) -> impl Iterator<Item = (usize, Mat3)> {
        let own = &self.parts[index];
        let others = self.parts.iter().enumerate().filter(move |other| other.0 != index);
        let maps = others.map(|(at, other)| {
            (at, (other.to_wall.as_dmat3().inverse() * own.to_wall.as_dmat3()).as_mat3())
        });
        maps.filter(|&(_, map)| has_pixels_within(own.rect.size(), map))
    }
}

impl Part {
    fn new(display: &WallDisplay, eye: Vec3) -> Result<Self, &'static str> {
        let WallDisplay { size, place, .. } = *display;
        let corner = if let DisplayPlace::Flat(corner) = place { corner } else { UVec2::ZERO };
        if size.min_element() == 0 {
            return Err("its size has no pixels");
        }
        if corner.saturating_add(size).max_element() > MAX_SIDE {
            return Err("it reaches beyond the 65,536 pixels that a picture can have each way");
        }
        if display.monitor.as_ref().is_some_and(|name| name.trim().is_empty()) {
            return Err(
                "its monitor's name is empty. Leave the monitor out for an ordinary window",
            );
        }
        let (view, to_wall) = match place {
            DisplayPlace::Flat(_) => {
                (None, Mat3::from_scale_angle_translation(size.as_vec2(), 0.0, corner.as_vec2()))
            }
            DisplayPlace::InSpace { bottom_left, bottom_right, top_left } => {
                let (across, up) = (bottom_right - bottom_left, top_left - bottom_left);
                let view = View::new(eye, bottom_left - eye, across, up)?;
                (Some(view), Mat3::from_cols(across, -up, top_left - eye))
            }
        };
        let rect = URect { min: corner, max: corner + size };
        Ok(Self { monitor: display.monitor.clone(), rect, view, to_wall })
    }

    /// Which way `other` lies from this display in space, if they have an edge in common.
    fn side_of(&self, other: &Self) -> Option<IVec2> {
        let corner = |part: &Self, at: IVec2| part.to_wall * at.as_vec2().extend(1.0);
        let near = JOINED * corner(self, IVec2::ZERO).distance(corner(self, IVec2::ONE));
        [IVec2::X, IVec2::NEG_X, IVec2::Y, IVec2::NEG_Y].into_iter().find(|&side| {
            let start = side.max(IVec2::ZERO);
            let mut ends = [start, start + IVec2::ONE - side.abs()].into_iter();
            ends.all(|end| corner(self, end).distance(corner(other, end - side)) < near)
        })
    }
}

impl View {
    /// `corner` is the bottom left one, from the eye.
    fn new(eye: Vec3, corner: Vec3, across: Vec3, up: Vec3) -> Result<Self, &'static str> {
        if !(corner + across + up).is_finite() {
            return Err("its corners and the eye must be finite numbers");
        }
        let axes = across.try_normalize().zip(up.try_normalize());
        let (x, y) = axes.ok_or("two of its corners are at the same point")?;
        if x.dot(y).abs() > MAX_SKEW {
            return Err("its corners make no right angle at `bottom_left`");
        }
        let z = x.cross(y).normalize();
        let (y, distance) = (z.cross(x), -corner.dot(z));
        if distance <= 1e-4 * across.length() {
            return Err(
                "the eye is behind it, or in its plane. Are left and right as the viewer sees them?",
            );
        }
        let tangent = |point: Vec3| Vec2::new(point.dot(x), point.dot(y)) / distance;
        let tangents = Rect { min: tangent(corner), max: tangent(corner + across + up) };
        Ok(Self { eye, rotation: Quat::from_mat3(&Mat3::from_cols(x, y, z)), tangents })
    }
}

/// Lays displays in space out as one picture, like the net of a box. Neighbours stay neighbours where they can, so that
/// the UI runs on across their join.
fn unfold(parts: &mut [Part]) {
    let mut placed = vec![None::<IRect>; parts.len()];
    while let Some(next) = placed.iter().position(Option::is_none) {
        let done = || placed.iter().enumerate().filter_map(|(at, rect)| Some((at, (*rect)?)));
        let rect_of =
            |at: usize, min: IVec2| IRect { min, max: min + parts[at].rect.size().as_ivec2() };
        let beside = |at: usize, (other, rect): (usize, IRect)| {
            let side = parts[other].side_of(&parts[at])?;
            let step = IVec2::select(
                side.cmpgt(IVec2::ZERO),
                rect.size(),
                rect_of(at, IVec2::ZERO).size(),
            );
            let new = rect_of(at, rect.min + side * step);
            done().all(|(_, old)| old.intersect(new).is_empty()).then_some((at, new))
        };
        let mut waiting = (next..parts.len()).filter(|&at| placed[at].is_none());
        let joined = waiting.find_map(|at| done().find_map(|other| beside(at, other)));
        let right = done().map(|it| it.1.max.x).max().unwrap_or(0);
        let (at, rect) = joined.unwrap_or((next, rect_of(next, IVec2::new(right, 0))));
        placed[at] = Some(rect);
    }
    let origin = placed.iter().flatten().fold(IVec2::MAX, |min, rect| min.min(rect.min));
    for (part, rect) in parts.iter_mut().zip(placed.into_iter().flatten()) {
        part.rect =
            URect { min: (rect.min - origin).as_uvec2(), max: (rect.max - origin).as_uvec2() };
    }
}

/// Whether `map` takes any pixel's centre, of a display of this size, into another display. The display's outline is
/// clipped to each of the other's edges in turn.
fn has_pixels_within(size: UVec2, map: Mat3) -> bool {
    let (min, max) = (0.25 / size.as_vec2(), 1.0 - 0.25 / size.as_vec2());
    let outline = [min, Vec2::new(max.x, min.y), max, Vec2::new(min.x, max.y)];
    let mut outline = outline.map(|corner| map * corner.extend(1.0)).to_vec();
    for edge in [Vec3::X, Vec3::Y, Vec3::Z - Vec3::X, Vec3::Z - Vec3::Y] {
        let sides = outline.iter().zip(outline.iter().cycle().skip(1));
        let clip = |(&from, &to): (&Vec3, &Vec3)| {
            let (a, b) = (edge.dot(from), edge.dot(to));
            [
                (a > 0.0).then_some(from),
                ((a > 0.0) != (b > 0.0)).then(|| from.lerp(to, a / (a - b))),
            ]
        };
        outline = sides.flat_map(clip).flatten().collect();
    }
    !outline.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn face(bottom_left: [f32; 3], bottom_right: [f32; 3], top_left: [f32; 3]) -> WallDisplay {
        let [bottom_left, bottom_right, top_left] =
            [bottom_left, bottom_right, top_left].map(Vec3::from);
        WallDisplay::new(
            UVec2::splat(100),
            DisplayPlace::InSpace { bottom_left, bottom_right, top_left },
        )
    }

    fn overlaps(layout: &Layout, index: usize) -> Vec<usize> {
        layout.overlaps(index).map(|it| it.0).collect()
    }

    #[test]
    fn a_cave_unfolds_along_its_joins_and_blends_nothing() {
        let floor = face([-1.0, -1.0, 1.0], [1.0, -1.0, 1.0], [-1.0, -1.0, -1.0]);
        let right = face([1.0, -1.0, -1.0], [1.0, -1.0, 1.0], [1.0, 1.0, -1.0]);
        let left = face([-1.0, -1.0, 1.0], [-1.0, -1.0, -1.0], [-1.0, 1.0, 1.0]);
        let front = face([-1.0, -1.0, -1.0], [1.0, -1.0, -1.0], [-1.0, 1.0, -1.0]);
        let wall = DisplayWall {
            eye: Vec3::new(0.5, 0.0, 0.0),
            ..DisplayWall::new([floor, right, left, front])
        };
        let layout = Layout::new(&wall).unwrap();
        let corners = Vec::from_iter(layout.parts.iter().map(|part| part.rect.min.to_array()));
        assert_eq!(corners, [[100, 100], [200, 0], [0, 0], [100, 0]]);
        assert!((0..4).all(|at| overlaps(&layout, at).is_empty()));
        assert_eq!(layout.parts[3].view.unwrap().tangents, Rect::new(-1.5, -1.0, 0.5, 1.0));
    }

    #[test]
    fn only_displays_that_show_the_same_are_blended() {
        let grid = |gap| {
            let wall =
                DisplayWall::grid([None::<&str>; 6], 3, UVec2::new(3840, 2160), IVec2::splat(gap));
            overlaps(&Layout::new(&wall).unwrap(), 2)
        };
        assert_eq!([grid(20), grid(0), grid(-1)], [vec![], vec![], vec![1, 4, 5]]);
        let front = face([-1.0, -1.0, -1.0], [1.0, -1.0, -1.0], [-1.0, 1.0, -1.0]);
        let turned = face([0.5, -1.0, -1.0], [2.0, -1.0, 0.0], [0.5, 1.0, -1.0]);
        let back = face([1.0, -1.0, 1.0], [-1.0, -1.0, 1.0], [1.0, 1.0, 1.0]);
        assert_eq!(
            overlaps(&Layout::new(&DisplayWall::new([front, turned, back])).unwrap(), 0),
            [1]
        );
    }
}
