//! A steady frame for eight devices, which `benches/planning.rs` times too.

use glam::UVec2;

use super::{
    capabilities::{GroupCapabilities, GroupPresentModes, SurfaceOffer},
    layout::CameraInput,
    mask::DeviceMask,
    planner::{Planner, Request, Target},
    strategy::{SplitAxis, Strategy},
};
use crate::rect::URect;

/// Plans one frame of a window that holds a grid of cameras.
pub fn planner(strategy: Strategy, cameras: u32) -> impl FnMut() {
    let (devices, modes, size) =
        (DeviceMask::first(8), GroupPresentModes::from_bits(0b0111), UVec2::new(3840, 2160));
    let present_masks =
        std::array::from_fn(|device| if device == 0 { devices } else { DeviceMask::NONE });
    let (group, tile) = (
        GroupCapabilities { devices, present_masks, modes, max_framebuffer: size },
        size / UVec2::new(cameras / 4, 4),
    );
    let camera = |at: u32| {
        let min = tile * UVec2::new(at / 4, at % 4);
        CameraInput {
            id: at.into(),
            viewport: URect { min, max: min + tile },
            opaque: true,
            affinity: DeviceMask::ALL,
        }
    };
    let mut targets = [Target {
        size,
        surface: Some(SurfaceOffer { modes, ..Default::default() }),
        cameras: (0..cameras).map(camera).collect(),
        ..Default::default()
    }];
    let request = Request {
        strategy,
        active: DeviceMask::ALL,
        axis: SplitAxis::Rows,
        weights: None,
        modes: &[],
        allow_fallback: true,
    };
    let mut planner = Planner::default();
    move || {
        planner.negotiate(&group, &request, &mut targets);
        planner.assign(&group, &request, std::hint::black_box(&mut targets)).unwrap();
    }
}

#[test]
fn planning_it_does_not_allocate() {
    for strategy in [Strategy::Split, Strategy::Alternate, Strategy::PerCamera] {
        let mut frame = planner(strategy, 160);
        let [first, later] = [8, 100].map(|frames| {
            allocation_counter::measure(|| (0..frames).for_each(|_| frame())).count_total
        });
        assert!(first > 0 && later == 0, "{strategy}: {first}, then {later}");
    }
}
