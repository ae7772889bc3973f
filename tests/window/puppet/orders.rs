//! The orders that change the app.

use bevy::{
    camera::{RenderTarget, Viewport},
    prelude::*,
    render::{
        MainWorld, RenderApp,
        error_handler::{RenderError, RenderErrorHandler, RenderErrorPolicy},
        render_resource::PipelineCache,
        renderer::RenderDevice,
    },
    window::{PrimaryWindow, WindowRef},
    winit::{UpdateMode, WinitSettings},
};
use bevy_device_group::prelude::*;

use super::{Heard, Tick, native::Mood, numbers::numbers, scenes, stage};

fn named<T: ToString>(name: &str, choices: impl IntoIterator<Item = T>) -> Option<T> {
    choices.into_iter().find(|choice| choice.to_string() == name)
}

fn despawn<F: bevy::ecs::query::QueryFilter>(world: &mut World) {
    let entities: Vec<_> = world.query_filtered::<Entity, F>().iter(world).collect();
    entities.into_iter().for_each(|entity| _ = world.try_despawn(entity));
}

pub fn carry_out(world: &mut World, verb: &str, rest: &str) {
    use {GroupPresentMode::*, Strategy::*};
    let mode = named(rest, [Local, Remote, Sum, LocalMultiDevice]);
    let mut config = world.resource_mut::<DeviceGroupConfig>();
    match verb {
        "strategy" => {
            config.strategy = named(rest, [Auto, Single, Split, Alternate, PerCamera]).unwrap()
        }
        "axis" => {
            config.split_axis = if rest == "rows" { SplitAxis::Rows } else { SplitAxis::Columns }
        }
        "weights" => config.balancing = Balancing::Weights(numbers(rest)),
        "balance" => config.balancing = Balancing::Measured,
        "active" => config.active = DeviceMask(rest.parse().unwrap()),
        "in-flight" => config.frames_in_flight = rest.parse().ok(),
        "devices" => config.devices = DeviceSelection::Linked,
        "trace" => config.trace = (!rest.is_empty()).then(|| rest.into()),
        "display" => {
            config.displays =
                Vec::from_iter(rest.split_once('=').map(|it| (it.0.into(), it.1.into())))
        }
        "wall" => super::walls::order(world, rest),
        "look" => super::walls::look(world),
        "hints" => config.hints = rest == "on",
        "edit" => {
            let (id, shader) = edited_shader(world, rest);
            world.resource_mut::<Assets<Shader>>().insert(id, shader).unwrap()
        }
        "force" => {
            let (id, shader) = edited_shader(world, rest);
            world.insert_resource(Forced(id, shader))
        }
        "own" => super::own_wgpu::order(world, rest),
        "prefer" => world.insert_resource(PresentModeRequest::prefer(mode)),
        "require" => world.insert_resource(PresentModeRequest::require(mode)),
        "tick" => world.insert_resource(Tick(rest.parse().unwrap())),
        "mood" => world.insert_resource(Mood(rest.into())),
        "vsync" => world
            .query::<&mut Window>()
            .iter_mut(world)
            .for_each(|mut window| window.present_mode = bevy::window::PresentMode::Fifo),
        "size" | "scale" | "fullscreen" | "windowed" => change_window(world, verb, rest),
        "open" => _ = world.spawn(super::window("second", IVec2::new(400, 0))),
        "close" => despawn::<(With<Window>, Without<PrimaryWindow>)>(world),
        "no-cameras" => despawn::<With<Camera>>(world),
        "camera" => add_camera(world, rest),
        "scene" => {
            despawn::<With<stage::Prop>>(world);
            scenes::spawn(world, rest);
        }
        "solari" => super::solari::spawn(world, rest == "path-traced"),
        "plaza" => {
            let size = UVec2::from_slice(&numbers(rest));
            super::offscreen::resize(world, size);
            super::plaza::spawn(world);
            world.insert_resource(bevy::light::DirectionalLightShadowMap::default());
            world.spawn((Camera3d::default(), super::plaza::viewpoint(0.0)));
        }
        "picture" => super::offscreen::save(world, rest),
        "stream" => super::streaming::order(world, rest),
        "await-gpu" => {
            world.resource::<RenderDevice>().poll(wgpu::PollType::wait_indefinitely()).unwrap();
        }
        "freeze" => scenes::freeze(world),
        "capture" => {
            let window =
                world.query_filtered::<Entity, With<PrimaryWindow>>().single(world).unwrap();
            world.write_message(bevy_device_group::CaptureWindow(window));
            world.insert_resource(super::CapturePath(rest.into()));
        }
        "screenshot" => super::effects::screenshot(world, rest.into()),
        "split-safe" => world.insert_resource(bevy_device_group::SplitSafePasses::new([rest])),
        "ignore-errors" => world.insert_resource(RenderErrorHandler(|error, main, _| {
            main.resource_mut::<Heard>().0.push(format!("{:?}: {}", error.ty, error.description));
            RenderErrorPolicy::Ignore
        })),
        "recover" => {
            world.insert_resource(RenderErrorHandler(recover_once));
            carry_out(world, "bad-buffer", "");
        }
        "work" => super::random_work::order(world, rest),
        "no-main-window" => {
            despawn::<With<PrimaryWindow>>(world);
            // Bevy's continuous mode goes by redraws, and so stops with the last window.
            let mode = UpdateMode::reactive(std::time::Duration::from_millis(1));
            world.insert_resource(WinitSettings { focused_mode: mode, unfocused_mode: mode });
        }
        "bad-buffer" => {
            use bevy::render::render_resource::{BufferDescriptor, BufferUsages};
            let description = BufferDescriptor {
                label: Some("the game's mistake"),
                size: u64::MAX,
                usage: BufferUsages::VERTEX,
                mapped_at_creation: false,
            };
            world.resource::<RenderDevice>().create_buffer(&description);
        }
        _ => panic!("unknown order `{verb}`"),
    }
}

/// `PATH|OLD|NEW` changes the source of the shader of Bevy's whose path ends so.
fn edited_shader(world: &World, edit: &str) -> (AssetId<Shader>, Shader) {
    let [path, old, new] = edit.split('|').collect::<Vec<_>>()[..] else {
        panic!("bad edit `{edit}`")
    };
    let shaders = world.resource::<Assets<Shader>>();
    let (id, shader) = shaders.iter().find(|(_, shader)| shader.path.contains(path)).unwrap();
    assert!(shader.source.as_str().contains(old));
    (id, crate::version::shader(shader.source.as_str().replace(old, new), &shader.path))
}

/// A source to put straight into the `PipelineCache`. The asset stays as it was.
#[derive(Resource)]
struct Forced(AssetId<Shader>, Shader);

pub fn plugin(app: &mut App) {
    let force = |mut main: ResMut<MainWorld>, mut cache: ResMut<PipelineCache>| {
        if let Some(Forced(id, shader)) = main.remove_resource() {
            cache.set_shader(id, shader);
        }
    };
    app.sub_app_mut(RenderApp).add_systems(ExtractSchedule, force);
}

/// Has stock Bevy replace its device, as a game would after losing it.
fn recover_once(error: &RenderError, main: &mut World, _: &mut World) -> RenderErrorPolicy {
    if error.description.contains("the game's mistake") {
        println!("puppet recovers");
        return RenderErrorPolicy::Recover(default());
    }
    main.write_message(AppExit::error());
    RenderErrorPolicy::StopRendering
}

fn change_window(world: &mut World, verb: &str, rest: &str) {
    let mut window =
        world.query_filtered::<&mut Window, With<PrimaryWindow>>().single_mut(world).unwrap();
    match verb {
        "size" => window.resolution.set_physical_resolution(numbers(rest)[0], numbers(rest)[1]),
        "scale" => window.resolution.set_scale_factor_override(rest.parse().ok()),
        "fullscreen" => {
            window.mode = bevy::window::WindowMode::Fullscreen(
                MonitorSelection::Primary,
                VideoModeSelection::Current,
            )
        }
        _ => window.mode = bevy::window::WindowMode::Windowed,
    }
}

/// The words are a viewport `x,y,w,h`, `over`, `off`, `second`, and `on=MASK`, in any order.
fn add_camera(world: &mut World, words: &str) {
    let order = world.query::<&Camera>().iter(world).len() as isize;
    let second =
        world.query_filtered::<Entity, (With<Window>, Without<PrimaryWindow>)>().iter(world).next();
    let (mut camera, is_native) =
        (Camera { order, ..default() }, world.contains_resource::<Mood>());
    let mut entity = world.spawn_empty();
    for word in words.split_whitespace() {
        match (word, word.strip_prefix("on=")) {
            ("over", _) => camera.clear_color = ClearColorConfig::None,
            ("off", _) => camera.is_active = false,
            ("second", _) => {
                _ = entity.insert(RenderTarget::Window(WindowRef::Entity(second.unwrap())))
            }
            (_, Some(mask)) => _ = entity.insert(DeviceAffinity(DeviceMask(mask.parse().unwrap()))),
            _ => {
                let [x, y, width, height] = numbers(word)[..] else {
                    panic!("bad viewport `{word}`")
                };
                camera.viewport = Some(Viewport {
                    physical_position: UVec2::new(x, y),
                    physical_size: UVec2::new(width, height),
                    ..default()
                });
            }
        }
    }
    if is_native {
        entity.insert(camera)
    } else {
        entity.insert((camera, Camera2d))
    };
}
