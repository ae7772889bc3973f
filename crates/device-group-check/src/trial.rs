//! The child process: one app that goes through the routes of its group.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bevy::{
    app::ScheduleRunnerPlugin,
    camera::RenderTarget,
    log::{Level, LogPlugin},
    prelude::*,
    render::{
        RenderPlugin,
        renderer::{RenderAdapterInfo, RenderDevice},
        view::screenshot::{Screenshot, ScreenshotCaptured},
    },
    window::{ExitCondition, PresentMode, WindowResolution},
    winit::{WinitPlugin, WinitSettings},
};
use bevy_device_group::{measure_links, prelude::*};

use crate::{
    compare,
    findings::{Finding, Measured, Task},
    scene,
};

/// Each stage lasts for at least this many frames, and this long.
const LOADING: (u32, Duration) = (20, Duration::from_millis(500));
const SETTLING: (u32, Duration) = (4, Duration::from_millis(250));
const TIMING: (u32, Duration) = (6, Duration::from_millis(500));
/// The load is raised until one GPU takes this long, so that the CPU is not the limit.
const WANTED_SECONDS: f64 = 0.012;
const HEAVIEST_LOAD: u32 = 1 << 15;

#[derive(Clone)]
struct Route {
    strategy: Strategy,
    mode: Option<GroupPresentMode>,
    /// The one device that draws, and its name.
    alone: Option<(usize, String)>,
}

#[derive(Clone, Copy)]
enum Stage {
    Loading,
    Settling,
    Timing,
    /// With the time that a frame took.
    Shooting(f64),
}

#[derive(Resource)]
struct Trial {
    task: Task,
    target: RenderTarget,
    load: u32,
    routes: VecDeque<Route>,
    finished: usize,
    stage: Stage,
    since: (u32, Instant),
    /// What each device has drawn alone.
    alone: Vec<Vec<u8>>,
}

#[derive(Resource, Default)]
struct Shots(Vec<Vec<u8>>);

/// Tells whether the app came to its end.
pub fn run(task: Task) -> bool {
    let links = DeviceSelection::Auto.with_env().and_then(measure_links);
    links.iter().flatten().for_each(|it| Finding::Link(it.from, it.to, it.bytes_per_second).tell());
    links.err().into_iter().for_each(|error| Finding::Failure(error.to_string()).tell());

    let window = Window {
        title: "device-group-check".into(),
        resolution: WindowResolution::from(task.size).with_scale_factor_override(1.0),
        present_mode: PresentMode::AutoNoVsync,
        resizable: false,
        ..default()
    };
    let exit_condition =
        if task.has_window { ExitCondition::OnAllClosed } else { ExitCondition::DontExit };
    let mut plugins = DefaultPlugins
        .set(WindowPlugin {
            primary_window: task.has_window.then_some(window),
            exit_condition,
            ..default()
        })
        .set(RenderPlugin { synchronous_pipeline_compilation: true, ..default() })
        .set(LogPlugin { level: Level::ERROR, ..default() });
    if !task.has_window {
        plugins = plugins.disable::<WinitPlugin>().add(ScheduleRunnerPlugin::default());
    }
    let mut app = App::new();
    app.add_plugins(plugins).add_plugins(DeviceGroupPresentPlugin);
    let trial = Trial {
        target: scene::build(&mut app, &task),
        load: task.load.unwrap_or(1),
        task,
        routes: VecDeque::new(),
        finished: 0,
        stage: Stage::Loading,
        since: (0, Instant::now()),
        alone: Vec::new(),
    };
    let step = |world: &mut World| world.resource_scope(|world, mut it: Mut<Trial>| it.step(world));
    app.insert_resource(trial)
        .insert_resource(WinitSettings::continuous())
        .init_resource::<Shots>()
        .add_systems(Update, step)
        .run()
        == AppExit::from_code(FINISHED)
}

/// Any other end, as when the window is closed, leaves routes unchecked.
const FINISHED: u8 = 77;

fn routes(status: &DeviceGroupStatus) -> VecDeque<Route> {
    let alone = |device| Route { strategy: Strategy::Single, mode: None, alone: device };
    if status.devices.is_empty() {
        return [alone(None)].into();
    }
    let mut modes: Vec<_> =
        status.windows.iter().flat_map(|it| it.offered_modes.iter().map(Some)).collect();
    modes.extend(modes.is_empty().then_some(None));
    let shared = [Strategy::Split, Strategy::Alternate, Strategy::PerCamera]
        .into_iter()
        .flat_map(|strategy| modes.iter().map(move |&mode| Route { strategy, mode, alone: None }));
    status.devices.iter().cloned().enumerate().map(Some).map(alone).chain(shared).collect()
}

impl Trial {
    fn step(&mut self, world: &mut World) {
        let status = world.resource::<DeviceGroupStatus>().clone();
        if let Some(why) = status.inactive.as_ref().filter(|_| self.task.load.is_some()) {
            Finding::Failure(why.clone()).tell();
            world.write_message(AppExit::error());
            return;
        }
        if status.devices.is_empty() && !self.task.has_window {
            // Stock Bevy with no window would run ahead of its GPU for ever.
            let _ = world
                .resource::<RenderDevice>()
                .poll(bevy::render::render_resource::PollType::wait_indefinitely());
        }
        self.since.0 += 1;
        let (frames, elapsed) = (self.since.0, self.since.1.elapsed());
        // Whole rounds, because alternate frames can come in bursts.
        let devices = status.devices.len().max(1) as u32;
        let has_lasted =
            |(count, time)| frames >= count && elapsed >= time && frames % devices == 0;
        scene::set_angle(world, 0.2 + frames as f32 * 0.02 % 0.4);
        match self.stage {
            Stage::Loading if has_lasted(LOADING) => {
                let DeviceGroupStatus { source, devices, notes, .. } = status.clone();
                Finding::Group { source: source.to_string(), devices, notes }.tell();
                self.routes = routes(&status);
                self.begin_route(world);
            }
            Stage::Settling if has_lasted(SETTLING) => self.enter(Stage::Timing),
            Stage::Timing if has_lasted(TIMING) => {
                self.timed(world, elapsed.as_secs_f64() / f64::from(frames))
            }
            Stage::Shooting(seconds) if world.resource::<Shots>().0.len() == devices as usize => {
                self.judge(world, seconds);
                self.begin_route(world);
            }
            // Each device gets a turn under alternate, and the frames between show something else.
            Stage::Shooting(_)
                if frames % (devices + 1) == 0 && frames / (devices + 1) <= devices =>
            {
                scene::set_angle(world, 0.0);
                world.spawn(Screenshot(self.target.clone())).observe(
                    |shot: On<ScreenshotCaptured>, mut shots: ResMut<Shots>| {
                        let picture = shot.image.clone().try_into_dynamic();
                        shots.0.push(picture.map(|it| it.to_rgba8().into_raw()).unwrap_or_default())
                    },
                );
            }
            _ => {}
        }
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.since) = (stage, (0, Instant::now()));
    }

    fn begin_route(&mut self, world: &mut World) {
        let Some(route) = self.routes.front() else {
            world.write_message(AppExit::from_code(FINISHED));
            return self.enter(Stage::Settling);
        };
        let mut config = world.resource_mut::<DeviceGroupConfig>();
        config.strategy = route.strategy;
        config.active = route.alone.as_ref().map_or(DeviceMask::ALL, |it| DeviceMask::only(it.0));
        world.insert_resource(PresentModeRequest::prefer(route.mode));
        self.enter(Stage::Settling);
    }

    fn timed(&mut self, world: &mut World, seconds: f64) {
        if self.task.load.is_none() && seconds < WANTED_SECONDS && self.load < HEAVIEST_LOAD {
            let factor = (2.0 * WANTED_SECONDS / seconds).powi(2).min(32.0) / 2.0;
            self.load = ((f64::from(self.load) * factor) as u32).min(HEAVIEST_LOAD);
            scene::set_load(world, self.load);
            return self.enter(Stage::Settling);
        }
        self.enter(Stage::Shooting(seconds));
    }

    fn judge(&mut self, world: &mut World, seconds: f64) {
        let (shots, Some(route)) =
            (std::mem::take(&mut world.resource_mut::<Shots>().0), self.routes.pop_front())
        else {
            return;
        };
        let worst =
            |wrong: &dyn Fn(&[u8]) -> usize| shots.iter().map(|it| wrong(it)).max().unwrap_or(0);
        let (gpu, path) = (self.task.reference.with_extension("gpu"), &self.task.reference);
        let mode =
            route.mode.map(|mode| (format!(", {mode}"), format!(" DEVICE_GROUP_PRESENT={mode}")));
        let (mode, variable) = mode.unwrap_or_default();
        let (name, setting, wrong_pixels) = match route.alone {
            _ if self.task.load.is_none() => {
                let name = world.resource::<RenderAdapterInfo>().name.clone();
                let saved =
                    std::fs::write(path, &shots[0]).and_then(|()| std::fs::write(gpu, &name));
                match saved {
                    Err(error) => Finding::Failure(format!("its picture cannot be saved: {error}")),
                    _ if compare::is_blank(&shots[0]) => {
                        Finding::Failure("its picture is blank".into())
                    }
                    _ => Finding::Calibrated { gpu: name, load: self.load },
                }
                .tell();
                ("stock Bevy".into(), None, 0)
            }
            Some((device, name)) => {
                let reference = [std::fs::read(path).unwrap_or_default()];
                let is_alike = std::fs::read_to_string(gpu).is_ok_and(|it| name.contains(&it));
                let judge =
                    if is_alike { compare::wrong_pixels } else { compare::wrong_on_another_model };
                let wrong = worst(&|shot| judge(shot, &reference));
                self.alone.extend(shots.first().filter(|_| wrong == 0).cloned());
                (format!("device {device} alone"), None, wrong)
            }
            None => {
                let setting = format!("DEVICE_GROUP_STRATEGY={}{variable}", route.strategy);
                let wrong = worst(&|shot| compare::wrong_pixels(shot, &self.alone));
                (format!("{}{mode}", route.strategy), Some(setting), wrong)
            }
        };
        self.finished += 1;
        let (number, count) = (self.finished, self.finished + self.routes.len());
        Finding::Route(Measured { number, count, name, setting, seconds, wrong_pixels }).tell();
    }
}
