//! Smoke that the mouse stirs: a fluid solver of 29 short dispatches a frame, with no marks for the plugin.

#[path = "../common/mod.rs"]
mod common;

use bevy::{
    core_pipeline::{Core2d, Core2dSystems, tonemapping::Tonemapping},
    prelude::*,
    render::{
        Extract, RenderApp,
        renderer::{RenderContext, RenderQueue, ViewQuery},
        view::ViewTarget,
    },
};
use bevy_device_group::prelude::*;
use clap::Parser;
use common::{Flags, Setup, passes::Passes};
use wgpu::{Buffer, BufferUsages, Device, TextureFormat};

const JACOBI_STEPS: usize = 24;

/// Smoke that the mouse stirs. The DEVICE_GROUP_* variables choose devices, strategy and mode.
#[derive(Parser)]
struct Smoke {
    #[command(flatten)]
    common: Flags,
}

/// The mouse's place in the window, if it is there.
#[derive(Resource, Default)]
struct Pointer(Option<Vec2>);

fn main() -> AppExit {
    let setup = Setup::new(Smoke::parse().common, Topology::Bridge);
    let window = setup.window("smoke", setup.size(UVec2::new(1920, 1080), UVec2::new(480, 270)));
    let mut app = common::engine::app(setup, window, Strategy::Split, "The mouse stirs  Esc quits");
    app.world_mut().spawn((Camera2d, Msaa::Off, Tonemapping::None));
    let follow_mouse = |mut pointer: ResMut<Pointer>,
                        windows: Extract<Query<&Window>>,
                        setup: Extract<Res<Setup>>| {
        pointer.0 = windows
            .iter()
            .find_map(Window::physical_cursor_position)
            .filter(|_| setup.flags.frames.is_none())
    };
    app.sub_app_mut(RenderApp)
        .init_resource::<Pointer>()
        .add_systems(ExtractSchedule, follow_mouse)
        .add_systems(Core2d, step.in_set(Core2dSystems::PostProcess));
    app.run()
}

struct Solver {
    size: UVec2,
    passes: Passes,
    settings: Buffer,
    frame: u32,
    last_pointer: Option<Vec2>,
}

impl Solver {
    fn new(device: &Device, size: UVec2, format: TextureFormat) -> Self {
        let mut passes = Passes::new(device, include_str!("smoke.wgsl"));
        let settings = passes.buffer(32, BufferUsages::UNIFORM | BufferUsages::COPY_DST);
        let field = |bytes| {
            passes.buffer(bytes * size.as_u64vec2().element_product(), BufferUsages::STORAGE)
        };
        let ([velocity, moved], [dye, moved_dye]) = ([8; 2].map(field), [16; 2].map(field));
        let [pressure, other_pressure, derivative] = [4; 3].map(field);

        // The numbers are the shader's bindings.
        let mut dispatch = |entry, fields: &[(u32, &Buffer)]| {
            let all = fields.iter().copied().chain([(0, &settings)]);
            let bindings =
                Vec::from_iter(all.map(|(binding, it)| (binding, it.as_entire_binding())));
            passes.dispatch(entry, ((size + 7) / 8).extend(1), &bindings)
        };
        dispatch("advect", &[(1, &velocity), (2, &dye), (5, &moved), (6, &moved_dye)]);
        dispatch("find_curl", &[(1, &moved), (7, &derivative)]);
        dispatch("swirl", &[(4, &derivative), (5, &moved)]);
        dispatch("find_divergence", &[(1, &moved), (7, &derivative)]);
        for _ in 0..JACOBI_STEPS / 2 {
            dispatch("relax", &[(3, &pressure), (4, &derivative), (7, &other_pressure)]);
            dispatch("relax", &[(3, &other_pressure), (4, &derivative), (7, &pressure)]);
        }
        dispatch(
            "project",
            &[(1, &moved), (2, &moved_dye), (3, &pressure), (5, &velocity), (6, &dye)],
        );
        passes.draw(
            "show",
            format,
            None,
            &[(0, settings.as_entire_binding()), (2, dye.as_entire_binding())],
        );
        Self { size, passes, settings, frame: 0, last_pointer: None }
    }
}

fn step(
    view: ViewQuery<&ViewTarget>,
    pointer: Res<Pointer>,
    queue: Res<RenderQueue>,
    mut context: RenderContext,
    mut solver: Local<Option<Solver>>,
) {
    let target = view.into_inner();
    let size = UVec2::new(target.main_texture().width(), target.main_texture().height());
    solver.take_if(|solver| solver.size != size);
    let device = context.render_device().wgpu_device();
    let solver =
        solver.get_or_insert_with(|| Solver::new(device, size, target.main_texture_format()));

    let last = std::mem::replace(&mut solver.last_pointer, pointer.0);
    let (at, drag) = pointer.0.zip(last).map(|(now, last)| (now, now - last)).unwrap_or_default();
    solver.frame += 1;
    let [x, y, drag_x, drag_y, time] =
        [at.x, at.y, drag.x, drag.y, solver.frame as f32 / 60.0].map(f32::to_bits);
    queue.write_buffer(
        &solver.settings,
        0,
        bytemuck::cast_slice(&[size.x, size.y, x, y, drag_x, drag_y, time]),
    );
    solver.passes.record(context.command_encoder(), target.main_texture_view());
}
