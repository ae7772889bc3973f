//! The child process: one app that goes through the routes of its group, a turn at a time.
//!
//! A turn starts with a line on standard input, and times one route. A route's first turn also
//! takes its pictures.

use std::time::{Duration, Instant};

use bevy::{
    app::ScheduleRunnerPlugin,
    camera::RenderTarget,
    diagnostic::DiagnosticsStore,
    log::{Level, LogPlugin},
    prelude::*,
    render::{
        RenderPlugin,
        renderer::{RenderAdapterInfo, RenderDevice},
        view::screenshot::{Screenshot, ScreenshotCaptured},
    },
    window::{ExitCondition, PresentMode, RawHandleWrapper, WindowLevel, WindowResolution},
    winit::{WinitPlugin, WinitSettings},
};
use bevy_device_group::{LinkSpeed, diagnostics::PRESENT_INTERVAL, measure_links, prelude::*};
use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::{
    findings::{Finding, Task, Timing},
    judge::{self, Judge, Pictures},
    routes::{self, RoutePlan},
    scene, screen, speed,
};

/// Each stage lasts for at least this many frames, and this long.
const LOADING: (u32, Duration) = (20, Duration::from_millis(500));
const SETTLING: (u32, Duration) = (4, Duration::from_millis(150));
const TIMING: (u32, Duration) = (6, Duration::from_millis(250));
const RESTING: (u32, Duration) = (6, Duration::from_millis(150));
/// More frames of settling for each device but the first, in which the pacer and the balancer learn.
const SETTLING_PER_DEVICE: u32 = 8;
/// How often each route is timed.
const ROUNDS: usize = 3;
/// Between turns a frame is run this often, or the window would be taken for hung.
const SIGN_OF_LIFE: Duration = Duration::from_secs(3);
/// The load is raised until one GPU takes this long, so that the CPU is not the limit.
const WANTED_SECONDS: f64 = 0.012;
const HEAVIEST_LOAD: u32 = 1 << 15;

#[derive(Clone, Copy)]
enum Stage {
    Loading,
    Waiting,
    Settling,
    Timing,
    ShootingInMotion(Timing),
    Shooting(Timing),
    /// The scene stands still until every frame on its way to the screen shows it so.
    Resting(Timing),
    Watching(Timing),
}

#[derive(Resource)]
struct Trial {
    task: Task,
    target: RenderTarget,
    load: u32,
    routes: Vec<RoutePlan>,
    orders: Receiver<()>,
    finished_turns: usize,
    stage: Stage,
    since: (u32, Instant),
    judge: Judge,
}

#[derive(Resource, Default, Deref, DerefMut)]
struct Taken(Pictures);

/// Tells whether the app came to its end.
pub fn run(task: Task) -> bool {
    let links = DeviceSelection::Auto.with_env().and_then(measure_links);
    for &LinkSpeed { from, to, bytes_per_second, latency, wait, submit, .. } in
        links.iter().flatten()
    {
        Finding::Link { ends: [from, to], bytes_per_second, latency, wait, submit }.tell();
    }
    links.err().into_iter().for_each(|error| Finding::Failure(error.to_string()).tell());

    // A group's window must be seen whole, and stock Bevy's in part, or a compositor may throttle it.
    let is_group = task.load.is_some();
    let window = Window {
        position: WindowPosition::At(IVec2::splat(if is_group { 64 } else { 16 })),
        window_level: if is_group { WindowLevel::AlwaysOnTop } else { WindowLevel::Normal },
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
    let (sender, orders) = crossbeam_channel::unbounded();
    std::thread::spawn(move || std::io::stdin().lines().try_for_each(|_| sender.send(())));
    let trial = Trial {
        target: scene::build(&mut app, &task),
        load: task.load.unwrap_or(1),
        task,
        routes: Vec::new(),
        orders,
        finished_turns: 0,
        stage: Stage::Loading,
        since: (0, Instant::now()),
        judge: Judge::default(),
    };
    let step = |world: &mut World| world.resource_scope(|world, mut it: Mut<Trial>| it.step(world));
    app.insert_resource(trial)
        .insert_resource(WinitSettings::continuous())
        .init_resource::<Taken>()
        .add_systems(Update, step)
        .run()
        == AppExit::from_code(FINISHED)
}

/// Any other end, as when the window is closed, leaves routes unchecked.
const FINISHED: u8 = 77;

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
        let is_still = matches!(self.stage, Stage::Resting(_) | Stage::Watching(_));
        scene::set_angle(world, if is_still { 0.0 } else { 0.2 + frames as f32 * 0.02 % 0.4 });
        let settling = (SETTLING.0 + SETTLING_PER_DEVICE * (devices - 1), SETTLING.1);
        match self.stage {
            Stage::Loading if has_lasted(LOADING) => {
                for (number, name) in status.devices.iter().cloned().enumerate() {
                    Finding::Device { number, source: status.source.to_string(), name }.tell();
                }
                self.routes = routes::all(&status);
                self.enter(Stage::Waiting);
            }
            Stage::Waiting => self.await_turn(world, status),
            Stage::Settling if has_lasted(settling) => {
                take_intervals(world);
                self.enter(Stage::Timing)
            }
            Stage::Timing if has_lasted(TIMING) => {
                self.timed(world, elapsed.as_secs_f64() / f64::from(frames))
            }
            Stage::ShootingInMotion(_) if frames == 1 => {
                self.shoot(world, |taken, picture| taken.drawn_earlier = Some(picture))
            }
            Stage::ShootingInMotion(timing)
                if world.resource::<Taken>().drawn_earlier.is_some() =>
            {
                self.enter(Stage::Shooting(timing))
            }
            Stage::Shooting(timing)
                if world.resource::<Taken>().drawn.len() == devices as usize =>
            {
                self.enter(Stage::Resting(timing))
            }
            // Each device gets a turn under alternate, and the frames between show something else.
            Stage::Shooting(_)
                if frames % (devices + 1) == 0 && frames / (devices + 1) <= devices =>
            {
                scene::set_angle(world, 0.0);
                self.shoot(world, |taken, picture| taken.drawn.push(picture));
            }
            Stage::Resting(timing) if has_lasted((RESTING.0 + 2 * devices, RESTING.1)) => {
                self.enter(Stage::Watching(timing))
            }
            Stage::Watching(_) if frames <= 2 * devices => {
                let shown = self.read_screen(world);
                world.resource_mut::<Taken>().shown.extend(shown);
            }
            Stage::Watching(timing) => {
                self.judge(world, timing.route);
                self.end_turn(timing);
            }
            _ => {}
        }
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.since) = (stage, (0, Instant::now()));
    }

    /// Stock Bevy takes as many turns as it is given.
    fn await_turn(&mut self, world: &mut World, status: DeviceGroupStatus) {
        let is_done = self.task.load.is_some() && self.finished_turns == ROUNDS * self.routes.len();
        match self.orders.recv_timeout(SIGN_OF_LIFE) {
            Err(RecvTimeoutError::Timeout) => {}
            Ok(()) if !is_done => {
                self.routes[self.finished_turns % self.routes.len()].begin(world);
                self.enter(Stage::Settling);
            }
            _ => {
                status.notes.into_iter().for_each(|note| Finding::Note(note).tell());
                world.write_message(AppExit::from_code(FINISHED));
                self.enter(Stage::Settling);
            }
        }
    }

    fn timed(&mut self, world: &mut World, seconds: f64) {
        let is_calibrating = self.task.load.is_none() && self.finished_turns == 0;
        if is_calibrating && seconds < WANTED_SECONDS && self.load < HEAVIEST_LOAD {
            let factor = (2.0 * WANTED_SECONDS / seconds).powi(2).min(32.0) / 2.0;
            self.load = ((f64::from(self.load) * factor) as u32).min(HEAVIEST_LOAD);
            scene::set_load(world, self.load);
            return self.enter(Stage::Settling);
        }
        let timing = Timing {
            route: self.finished_turns % self.routes.len(),
            turn: [self.finished_turns + 1, ROUNDS * self.routes.len()],
            seconds,
            unevenness: speed::unevenness(&take_intervals(world)),
        };
        if self.finished_turns >= self.routes.len() {
            return self.end_turn(timing);
        }
        let shown_earlier = self.read_screen(world);
        world.insert_resource(Taken(Pictures { shown_earlier, ..default() }));
        self.enter(Stage::ShootingInMotion(timing));
    }

    fn shoot(&self, world: &mut World, keep: fn(&mut Pictures, Vec<u8>)) {
        world.spawn(Screenshot(self.target.clone())).observe(
            move |shot: On<ScreenshotCaptured>, mut taken: ResMut<Taken>| {
                let picture = shot.image.clone().try_into_dynamic();
                keep(&mut taken, picture.map(|it| it.to_rgba8().into_raw()).unwrap_or_default())
            },
        );
    }

    fn end_turn(&mut self, timing: Timing) {
        Finding::Timed(timing).tell();
        self.finished_turns += 1;
        self.enter(Stage::Waiting);
    }

    fn read_screen(&self, world: &mut World) -> Option<Vec<u8>> {
        let window = world.query::<&RawHandleWrapper>().single(world).ok()?.get_window_handle();
        let is_wanted = self.task.reads_screen || self.task.load.is_none();
        is_wanted.then(|| screen::read(window, self.task.size))?
    }

    fn judge(&mut self, world: &mut World, route: usize) {
        let pictures = &world.resource::<Taken>().0;
        if self.task.load.is_none() {
            let gpu = world.resource::<RenderAdapterInfo>().name.clone();
            judge::calibrate(&self.task, pictures, gpu, self.load).tell();
        } else {
            Finding::Route(self.judge.route(&self.task, &self.routes[route], pictures)).tell();
        }
    }
}

/// The times between a group's frames on the screen, since the last call.
fn take_intervals(world: &mut World) -> Vec<f64> {
    let mut store = world.resource_mut::<DiagnosticsStore>();
    let Some(diagnostic) = store.get_mut(&PRESENT_INTERVAL) else { return Vec::new() };
    let intervals = diagnostic.values().copied().collect();
    diagnostic.clear_history();
    intervals
}
