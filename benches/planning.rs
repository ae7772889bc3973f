//! The time to plan a frame for 8 devices. It fails if a steady frame allocates.

#[allow(dead_code, unused_imports, reason = "the planner is private, so it is compiled in")]
#[path = "../src/plan/mod.rs"]
mod plan;

use std::{
    alloc::{GlobalAlloc, Layout, System},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use bevy_math::{URect, UVec2};
use criterion::Criterion;
use plan::{
    capabilities::{GroupCapabilities, GroupPresentModes, SurfaceOffer},
    layout::CameraInput,
    mask::DeviceMask,
    planner::{Planner, Request, Target},
    strategy::{SplitAxis, Strategy},
};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller gives a layout that is not empty, as `System` too requires.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        // SAFETY: the caller gives a block from `alloc` with its layout, and `System` made that
        // block.
        unsafe { System.dealloc(start, layout) }
    }
}

/// Plans one frame of a window that holds a grid of cameras.
fn planner(strategy: Strategy, cameras: u32) -> impl FnMut() {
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

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for (strategy, cameras) in [Strategy::Split, Strategy::PerCamera]
        .into_iter()
        .flat_map(|strategy| [(strategy, 16), (strategy, 160)])
    {
        let mut frame = planner(strategy, cameras);
        frame();
        let before = ALLOCATIONS.load(Relaxed);
        (0..100).for_each(|_| frame());
        assert_eq!(ALLOCATIONS.load(Relaxed), before, "a steady frame allocates");
        criterion
            .bench_function(&format!("{strategy}/{cameras}"), |bencher| bencher.iter(&mut frame));
    }
}
