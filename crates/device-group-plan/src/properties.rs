//! Random plans, checked pixel by pixel and bit by bit with none of the planner's own code.

use glam::UVec2;
use proptest::{
    collection::vec,
    prelude::{any, prop_oneof, proptest},
    sample::select,
    strategy::{Just, Strategy as Generator},
    test_runner::{Config, RngSeed},
};

use super::{
    capabilities::*,
    layout::CameraInput,
    mask::DeviceMask,
    planner::*,
    reason::Reason,
    rules::ValidPass,
    strategy::{SplitAxis, Strategy},
};
use crate::rect::URect;

fn group(count: usize, masks: &[u32], modes: u32) -> GroupCapabilities {
    let mut present_masks = [DeviceMask::NONE; 8];
    for (device, &mask) in masks.iter().enumerate().take(count).filter(|(_, mask)| **mask != 0) {
        present_masks[device] = DeviceMask((mask | 1 << device) & ((1 << count) - 1));
    }
    GroupCapabilities {
        devices: DeviceMask((1 << count) - 1),
        present_masks,
        modes: GroupPresentModes::from_bits(modes),
        max_framebuffer: UVec2::splat(64),
    }
}

fn rect() -> impl Generator<Value = URect> {
    prop_oneof![
        Just(URect::new(0, 0, 99, 99)),
        (0..14_u32, 0..14_u32, 0..14_u32, 0..14_u32)
            .prop_map(|(a, b, c, d)| URect::new(a, b, c, d))
    ]
}

fn mask() -> impl Generator<Value = DeviceMask> {
    prop_oneof![2 => Just(DeviceMask::ALL), 1 => (0..300_u32).prop_map(DeviceMask)]
}

#[derive(Debug, Clone)]
struct Window {
    size: (u32, u32),
    modes: u32,
    /// Random present rectangles, in place of a column per engine.
    rectangles: Option<Vec<URect>>,
    cameras: Vec<(URect, bool, DeviceMask)>,
}

fn window() -> impl Generator<Value = Window> {
    let size = prop_oneof![1 => Just((1, 1)), 5 => (1..13_u32, 1..13_u32)];
    (
        size,
        prop_oneof![Just(15), 0..16_u32],
        proptest::option::weighted(0.2, vec(rect(), 8)),
        vec((rect(), any::<bool>(), mask()), 0..5),
    )
        .prop_map(|(size, modes, rectangles, cameras)| Window {
            size,
            modes,
            rectangles,
            cameras,
        })
}

fn target(group: &GroupCapabilities, number: usize, window: &Window) -> Target {
    let (width, height) = window.size;
    let engines: Vec<usize> = (0..8).filter(|&device| group.present_masks[device].0 != 0).collect();
    let mut rectangles = [URect::default(); 8];
    for (rank, &device) in engines.iter().enumerate() {
        let edge = |rank: usize| width * rank as u32 / engines.len() as u32;
        rectangles[device] = window
            .rectangles
            .as_ref()
            .map_or(URect::new(edge(rank), 0, edge(rank + 1), height), |all| all[device]);
    }
    let camera = |(at, &(viewport, opaque, affinity)): (usize, &(URect, bool, DeviceMask))| {
        CameraInput { id: (number * 10 + at) as u64, viewport, opaque, affinity }
    };
    Target {
        size: UVec2::new(width, height),
        surface: Some(SurfaceOffer {
            modes: GroupPresentModes::from_bits(window.modes & group.modes.bits()),
            rectangles,
            unsupported: DeviceMask::NONE,
        }),
        cameras: window.cameras.iter().enumerate().map(camera).collect(),
        ..Target::default()
    }
}

fn inside(rect: URect, x: u32, y: u32) -> bool {
    rect.min.x <= x && x < rect.max.x && rect.min.y <= y && y < rect.max.y
}

fn check_areas(group: &GroupCapabilities, target: &Target) {
    for (camera, areas) in target.cameras.iter().zip(&target.layout.areas) {
        let mask = areas.mask.0;
        assert_eq!(mask & !target.outcome.unwrap().active.0, 0, "an inactive device draws");
        assert!(mask & !camera.affinity.0 == 0 || target.reasons.contains(&Reason::AffinityNotMet));
        for (x, y) in (0..16).flat_map(|x| (0..16).map(move |y| (x, y))) {
            let drawers = (0..8)
                .filter(|&device| mask >> device & 1 == 1 && inside(areas.rects[device], x, y))
                .count();
            assert_eq!(
                drawers,
                usize::from(
                    inside(camera.viewport, x, y) && x < target.size.x && y < target.size.y
                ),
                "pixel {x},{y}"
            );
        }
        let edges = |rect: URect| [rect.min.x, rect.min.y, rect.max.x, rect.max.y];
        let given = target.cameras.iter().flat_map(|camera| edges(camera.viewport));
        let follows_displays =
            target.outcome.unwrap().mode == Some(GroupPresentMode::LocalMultiDevice);
        for edge in areas.cells().flat_map(|cell| edges(cell.rect)).filter(|edge| edge % 2 == 1) {
            let is_given = given.clone().chain(target.size.to_array()).any(|it| it == edge);
            assert!(is_given || follows_displays, "a line on pixel {edge}");
        }
        if mask != 0 {
            let pass = ValidPass::new(group, areas).unwrap();
            assert_eq!(pass.areas().len() as u32, group.devices.0.count_ones());
            assert!(pass.areas().iter().all(|a| a.min.x < a.max.x
                && a.min.y < a.max.y
                && a.max.x <= target.size.x
                && a.max.y <= target.size.y));
        }
    }
}

/// Follows each pixel from the cameras to the screen.
fn check_picture(target: &Target) {
    let present = target.present.unwrap();
    for (x, y) in (0..target.size.x).flat_map(|x| (0..target.size.y).map(move |y| (x, y))) {
        // A pixel's value is the list of cameras that show in it, on one device or on any.
        let paint = |device: Option<usize>| {
            let mut layers = Vec::new();
            for (camera, areas) in target.cameras.iter().zip(&target.layout.areas) {
                if device.map_or(inside(camera.viewport, x, y), |d| {
                    areas.mask.0 >> d & 1 == 1 && inside(areas.rects[d], x, y)
                }) {
                    layers.retain(|_| !camera.opaque);
                    layers.push(camera.id);
                }
            }
            layers
        };
        let arrivals: Vec<_> = target.moves.iter().filter(|m| inside(m.rect, x, y)).collect();
        assert!(
            arrivals
                .iter()
                .all(|m| paint(Some(m.from)) == paint(None) && present.mask().0 >> m.to & 1 == 1),
            "pixel {x},{y}"
        );
        if present.mode() == GroupPresentMode::LocalMultiDevice {
            for (device, &shown) in target.surface.unwrap().rectangles.iter().enumerate() {
                assert_eq!(
                    arrivals.iter().filter(|m| m.to == device).count(),
                    usize::from(inside(shown, x, y))
                );
            }
        } else {
            assert_eq!(arrivals.len(), 1);
        }
    }
}

fn check_present_rules(group: &GroupCapabilities, target: &Target) {
    let (mode, mask) =
        target.present.map(|present| (present.mode() as u32, present.mask().0)).unwrap();
    let reaches = group.present_masks.map(|mask| mask.0);
    let engines = (0..8).all(|device| mask >> device & 1 == 0 || reaches[device] != 0);
    let reached = reaches.iter().any(|reach| reach & mask == mask);
    assert!(
        mask != 0
            && mask & !group.devices.0 == 0
            && mode & target.surface.unwrap().modes.bits() != 0
    );
    assert!(match mode {
        1 => mask.count_ones() == 1 && engines,
        2 => mask.count_ones() == 1 && reached,
        4 => reached,
        _ => engines,
    });
}

const MODES: [GroupPresentMode; 4] = [
    GroupPresentMode::Local,
    GroupPresentMode::Remote,
    GroupPresentMode::Sum,
    GroupPresentMode::LocalMultiDevice,
];

proptest! {
    #![proptest_config(Config { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_plan_obeys_every_rule_and_shows_every_pixel(
        (count, masks, modes) in (1..=8_usize, vec(prop_oneof![Just(0), Just(255), 0..256_u32], 8), prop_oneof![Just(15), 0..16_u32]),
        windows in vec(window(), 1..3),
        strategies in vec(select(Strategy::NAMES.map(|named| named.1).to_vec()), 3),
        (active, columns, allow_fallback) in (mask(), any::<bool>(), any::<bool>()),
        weights in proptest::option::of(vec(prop_oneof![8 => 0.0..9.0_f32, 2 => Just(0.0), 1 => proptest::num::f32::ANY], 0..10)),
        preferred in vec(select(MODES.to_vec()), 0..3),
    ) {
        let group = group(count, &masks, modes);
        let mut targets: Vec<Target> = windows.iter().enumerate().map(|(number, window)| target(&group, number, window)).collect();
        let mut planner = Planner::default();
        for strategy in strategies {
            let axis = if columns { SplitAxis::Columns } else { SplitAxis::Rows };
            let request = Request { strategy, active, axis, weights: weights.as_deref(), modes: &preferred, allow_fallback };
            planner.negotiate(&group, &request, &mut targets);
            planner.assign(&group, &request, &mut targets).unwrap();
            for target in &targets {
                check_areas(&group, target);
                let Some(present) = target.present else {
                    assert!(target.reasons.contains(&Reason::NothingUsable));
                    continue;
                };
                check_present_rules(&group, target);
                check_picture(target);
                assert!(preferred.first().is_none_or(|&first| first == present.mode()) || !target.reasons.is_empty());
                assert!(allow_fallback || preferred.is_empty() || preferred.contains(&present.mode()));
            }
        }
    }
}

#[test]
fn automatic_modes_follow_the_documented_table() {
    use GroupPresentMode::*;
    let window = Window {
        size: (12, 12),
        modes: 15,
        rectangles: None,
        cameras: vec![(URect::new(0, 0, 12, 12), true, DeviceMask::ALL)],
    };
    for (masks, modes, [single, split, alternate]) in [
        ([3, 0], 0b0111, [Local, Local, Local]),
        ([1, 0], 0b0001, [Local, Local, Local]),
        ([1, 2], 0b1001, [Local, LocalMultiDevice, Local]),
        ([0, 3], 0b0111, [Local, Local, Local]),
        ([3, 0], 0b0110, [Remote, Remote, Remote]),
    ] {
        let group = group(2, &masks, modes);
        for (strategy, expected) in [
            (Strategy::Single, single),
            (Strategy::Split, split),
            (Strategy::PerCamera, split),
            (Strategy::Alternate, alternate),
        ] {
            let request = Request {
                strategy,
                active: DeviceMask::ALL,
                axis: SplitAxis::Rows,
                weights: None,
                modes: &[],
                allow_fallback: false,
            };
            let mut targets = [target(&group, 0, &window)];
            Planner::default().negotiate(&group, &request, &mut targets);
            assert_eq!(targets[0].outcome.unwrap().mode, Some(expected), "{masks:?} {strategy}");
        }
    }
}
