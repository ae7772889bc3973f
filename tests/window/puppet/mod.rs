//! Apps that take orders on standard input and run only the frames that they are told to.
//!
//! A test can so change something, run exactly one frame, and look for that very frame on the screen.

pub mod effects;
mod kernels;
mod materials;
pub mod mixture;
mod native;
mod numbers;
mod offscreen;
mod orders;
mod own_wgpu;
mod particles;
#[path = "../../../examples/plaza/scene.rs"]
mod plaza;
pub mod random_work;
pub mod scenes;
mod second_looks;
mod sensors;
mod solari;
mod stage;
mod streaming;
mod structures;
mod surroundings;
mod walls;

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU32, Ordering},
};

use bevy::{
    camera::RenderTarget,
    prelude::*,
    render::{
        MainWorld, Render, RenderApp, RenderPlugin, RenderSystems,
        diagnostic::RenderDiagnosticsPlugin,
        pipelined_rendering::PipelinedRenderingPlugin,
        renderer::RenderInstance,
        settings::{WgpuFeatures, WgpuSettings},
    },
    tasks::{IoTaskPool, block_on, futures_lite::future::yield_now},
    time::TimeUpdateStrategy,
    window::WindowRef,
    winit::WinitSettings,
};
use bevy_device_group::{DeviceGroupLost, prelude::*};
use serde_json::json;

pub const VARIABLE: &str = "DEVICE_GROUP_PUPPET";
/// Stands for a settings file: the game links these GPUs, and ignores the plugin's variables.
pub const OWN_GPUS: &str = "PUPPET_GPUS";
/// Precedes the status that a puppet prints when it has run its frames.
pub const READY: &str = "puppet ready: ";
pub const RENDERED: &str = "puppet rendered";
pub const SIZE: UVec2 = UVec2::new(161, 91);

static RENDERED_FRAMES: AtomicU32 = AtomicU32::new(0);

/// The picture depends on it.
#[derive(Resource, Default, Clone, Copy)]
pub struct Tick(pub u32);

/// What the game has been told, for the test to check.
#[derive(Resource, Default)]
pub struct Heard(pub Vec<String>);

#[derive(Resource)]
pub struct CapturePath(pub String);

fn save_captures(
    path: Res<CapturePath>,
    mut captures: MessageReader<bevy_device_group::WindowCaptured>,
) {
    for capture in captures.read() {
        image::save_buffer(
            &path.0,
            &capture.rgba,
            capture.size.x,
            capture.size.y,
            image::ColorType::Rgba8,
        )
        .unwrap();
    }
}

/// Stands for some bytes in a line of output.
fn digest(bytes: &[u8]) -> String {
    let mut hasher = std::hash::DefaultHasher::new();
    std::hash::Hasher::write(&mut hasher, bytes);
    format!("{:x}", std::hash::Hasher::finish(&hasher))
}

pub fn window(title: &str, position: IVec2) -> Window {
    Window {
        title: title.into(),
        resolution: SIZE.into(),
        resize_constraints: WindowResizeConstraints {
            min_width: 1.0,
            min_height: 1.0,
            ..default()
        },
        position: WindowPosition::At(position),
        present_mode: bevy::window::PresentMode::AutoNoVsync,
        ..default()
    }
}

/// A feature that the game requires.
fn named_feature() -> Option<WgpuFeatures> {
    WgpuFeatures::from_name(&std::env::var("PUPPET_FEATURE").ok()?)
}

fn open_three_windows(mut commands: Commands) {
    for (at, title) in (0..).zip(["main", "second", "third"]) {
        let window = commands.spawn(window(title, IVec2::new(200 * at, 0))).id();
        let place = Transform::from_xyz(20.0 * at as f32, 0.0, 0.0);
        commands.spawn((Camera2d, place, RenderTarget::Window(WindowRef::Entity(window))));
    }
}

pub fn run(kind: &str) -> AppExit {
    if kind == "structures" {
        return structures::run();
    }
    let mut app = App::new();
    if let Ok(gpus) = std::env::var(OWN_GPUS) {
        bevy_device_group::ignore_env();
        let devices = DeviceSelection::linked_only(&gpus);
        app.insert_resource(DeviceGroupConfig::default().with_devices(devices));
    }
    let is_windowless = matches!(kind, "windowless" | "offscreen" | "offscreen-stock");
    let windows = WindowPlugin {
        primary_window: (!is_windowless && kind != "late-windows")
            .then(|| Window { visible: kind != "hidden", ..window("main", IVec2::ZERO) }),
        exit_condition: bevy::window::ExitCondition::DontExit,
        ..default()
    };
    if kind == "native" {
        native::build(&mut app, windows);
    } else {
        let settings = WgpuSettings {
            features: named_feature().unwrap_or(WgpuSettings::default().features),
            ..default()
        };
        let render = RenderPlugin {
            synchronous_pipeline_compilation: true,
            render_creation: settings.into(),
            ..default()
        };
        let mut pools = TaskPoolPlugin::default();
        pools.task_pool_options.io.max_threads = 1;
        let mut plugins = DefaultPlugins.set(windows).set(render).set(pools);
        match kind {
            "unpipelined" => plugins = plugins.disable::<PipelinedRenderingPlugin>(),
            _ if is_windowless => {
                plugins = plugins
                    .disable::<bevy::winit::WinitPlugin>()
                    .add(bevy::app::ScheduleRunnerPlugin::default())
            }
            "vulkan-callbacks" => crate::version::ADD_VULKAN_CALLBACK.unwrap()(&mut app),
            "wrong-order" => _ = app.add_plugins(DeviceGroupPresentPlugin),
            _ => {}
        }
        app.add_plugins(plugins).add_systems(First, finish_loading);
        let is_on_group = !matches!(kind, "stock" | "offscreen-stock" | "wrong-order");
        if is_on_group && kind != "last" {
            app.add_plugins(DeviceGroupPresentPlugin);
        }
        app.add_plugins((
            scenes::plugin,
            effects::plugin,
            kernels::plugin,
            materials::plugin,
            mixture::plugin,
            orders::plugin,
            second_looks::plugin,
            particles::Particles,
            random_work::plugin,
            streaming::plugin,
            walls::plugin,
        ));
        match kind {
            "last" => _ = app.add_plugins(DeviceGroupPresentPlugin),
            "profiled" => _ = app.add_plugins(RenderDiagnosticsPlugin),
            "offscreen" | "offscreen-stock" => _ = app.add_plugins(offscreen::plugin),
            "solari" => _ = app.add_plugins(solari::plugin),
            "late-windows" => _ = app.add_systems(Startup, open_three_windows),
            _ => {}
        }
        let share_instance = |instance: Res<RenderInstance>, mut main: ResMut<MainWorld>| {
            main.insert_resource(instance.clone())
        };
        app.sub_app_mut(RenderApp).add_systems(ExtractSchedule, share_instance.run_if(run_once));
        let count = || _ = RENDERED_FRAMES.fetch_add(1, Ordering::SeqCst);
        app.sub_app_mut(RenderApp).add_systems(Render, count.in_set(RenderSystems::PostCleanup));
    }
    app.init_resource::<Tick>()
        .init_resource::<Heard>()
        .init_resource::<DeviceGroupConfig>()
        .init_resource::<PresentModeRequest>()
        .add_message::<DeviceGroupLost>()
        .insert_resource(WinitSettings::continuous())
        .insert_resource(TimeUpdateStrategy::ManualDuration(std::time::Duration::from_millis(40)))
        .add_systems(PreUpdate, obey)
        .add_systems(Update, save_captures.run_if(resource_exists::<CapturePath>))
        .add_systems(
            Update,
            |mut lost: MessageReader<DeviceGroupLost>, mut heard: ResMut<Heard>| {
                heard.0.extend(lost.read().map(|_| "lost".into()))
            },
        )
        .run()
}

/// Bevy's shaders load on a thread of their own, and frames are drawn without them meanwhile. Tests count
/// frames, so on a busy machine they would see none of what they look for. The one thread runs its tasks
/// in turn, so a task that gives way more often than any load does is the last to end.
fn finish_loading() {
    let last = IoTaskPool::get().spawn(async {
        for _ in 0..200 {
            yield_now().await;
        }
    });
    block_on(last);
}

fn obey(
    world: &mut World,
    mut queue: Local<VecDeque<String>>,
    mut frames_left: Local<Option<u32>>,
) {
    match &mut *frames_left {
        // In one write, which no other thread's output can cut.
        Some(0) => std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("{READY}{}\n", status(world)).as_bytes(),
        )
        .unwrap(),
        Some(left) => return *left -= 1,
        None => {}
    }
    *frames_left = loop {
        let Some(order) = queue.pop_front() else {
            let line =
                std::io::stdin().lines().next().and_then(Result::ok).unwrap_or("quit".into());
            queue.extend(
                line.split(';')
                    .map(|order| order.trim().to_owned())
                    .filter(|order| !order.is_empty()),
            );
            continue;
        };
        match order.split_once(' ').unwrap_or((&order, "")) {
            ("frames", count) => break Some(count.parse::<u32>().unwrap() - 1),
            ("await-render", _) => {
                // Only Bevy's renderer counts its frames.
                let frames =
                    world.get_resource::<bevy::diagnostic::FrameCount>().map_or(0, |it| it.0);
                while RENDERED_FRAMES.load(Ordering::SeqCst) < frames {
                    std::thread::sleep(std::time::Duration::from_millis(2));
                }
                println!("{RENDERED}");
            }
            ("quit", _) => break world.write_message(AppExit::Success).map(|_| u32::MAX),
            (verb, rest) => orders::carry_out(world, verb, rest),
        }
    };
}

fn status(world: &mut World) -> serde_json::Value {
    let status = world.get_resource::<DeviceGroupStatus>().cloned().unwrap_or_default();
    let window = |window: &bevy_device_group::WindowStatus| {
        json!({
            "strategy": window.strategy.to_string(),
            "mode": window.mode.map(|mode| mode.to_string()),
            "offered": window.offered_modes.iter().map(|mode| mode.to_string()).collect::<Vec<_>>(),
            "shown_by": window.shown_by.0,
            "peer_copy": window.peer_copy,
            "reasons": format!("{:?}", window.reasons),
        })
    };
    let mut cameras = world.query::<(&Camera, &DeviceRenderAreas)>();
    let areas = cameras
        .iter(world)
        .sort_by_key::<&Camera, _>(|camera| camera.order)
        .flat_map(|(_, areas)| areas.iter());
    let areas: Vec<_> = areas
        .map(|(device, rect)| [device as u32, rect.min.x, rect.min.y, rect.max.x, rect.max.y])
        .collect();
    let pass = |pass: &bevy_device_group::PassStatus| {
        (
            pass.label.clone(),
            json!({
                "policy": format!("{:?}", pass.policy),
                "gathered": pass.gathered,
                "divides_geometry": pass.divides_geometry,
                "reason": pass.reason,
                "seconds": pass.gpu_time.map(|it| it.as_secs_f64()),
                "bytes": pass.bytes_sent,
            }),
        )
    };
    let timings = || {
        world
            .get_resource::<bevy::diagnostic::DiagnosticsStore>()
            .into_iter()
            .flat_map(|store| store.iter())
    };
    json!({
        "inactive": status.inactive,
        "presented": status.frames_presented,
        "auto": format!("{:?}", status.auto_choice),
        "windows": status.windows.iter().map(window).collect::<Vec<_>>(),
        "images": status.images.iter().map(|it| json!([it.strategy.to_string(), it.devices.0])).collect::<Vec<_>>(),
        "frame_lock": status.frame_lock.map(|it| json!([it.skew.as_secs_f64(), it.waits_for_screens])),
        "devices": status.devices,
        "notes": status.notes,
        "advice": status.advice,
        "areas": areas,
        "passes": status.passes.iter().map(pass).collect::<serde_json::Map<_, _>>(),
        "latest": timings().map(|timing| (timing.path().to_string(), json!(timing.value()))).collect::<serde_json::Map<_, _>>(),
        "timings": timings().map(|timing| (timing.path().to_string(), json!(timing.average()))).collect::<serde_json::Map<_, _>>(),
        "heard": world.resource::<Heard>().0,
    })
}
