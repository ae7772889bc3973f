//! What windows and drivers do to a running game, on both paths, with validation on.

use std::time::Duration;

use libtest_mimic::Trial;

use crate::{
    rig::{Display, Group, Launch, Picture, Program, Sway, eventually},
    trial, trials,
};

const GROUP: Group = Group::Virtual(3, "bridge");

pub fn all() -> Vec<Trial> {
    let mut trials = trials![
        a_painters_panic_reaches_the_main_thread,
        a_stalled_render_thread_holds_the_game_back,
        exclusive_full_screen_is_lost_and_regained,
        a_lit_scene_returns_after_a_lost_device,
        what_bevy_cannot_recover_stops_with_an_error,
    ];
    let on_both_paths: [(&str, fn(&'static str)); 12] = [
        ("resizing", resizing),
        ("minimising", minimising),
        ("windows_and_cameras_come_and_go", windows_and_cameras_come_and_go),
        ("exit_at_any_moment", exit_at_any_moment),
        ("swapchain_faults", swapchain_faults),
        ("lost_modes", lost_modes),
        ("lost_devices", lost_devices),
        ("fatal_faults", fatal_faults),
        ("a_device_without_the_surface_still_draws", a_device_without_the_surface_still_draws),
        ("oversized_window", oversized_window),
        ("wayland", wayland),
        ("soak", soak),
    ];
    for (name, test) in on_both_paths {
        trials.extend(
            ["native", "bevy"]
                .map(|kind| trial(format!("faults::{name}::{kind}"), move || test(kind))),
        );
    }
    trials
}

/// A puppet, and the pictures that it showed while all was well.
struct Subject {
    app: Program,
    display: Display,
    healthy: Vec<Picture>,
}

fn begin(kind: &str) -> &'static str {
    if kind == "native" { "camera" } else { "camera; scene still" }
}

/// No injected fault comes before this many frames, in which [`Subject::new`] takes its pictures.
const HEALTHY_FRAMES: u32 = 60;

impl Subject {
    fn new(kind: &str, display: Display, adjust: impl FnOnce(Launch) -> Launch) -> Self {
        let mut app = adjust(Launch::puppet(kind, &display, GROUP).validated()).start();
        app.run(&format!("{}; strategy single", begin(kind)), 30);
        let mut healthy = Vec::new();
        for tick in 0..2 {
            app.run(&format!("tick {tick}"), 6);
            healthy.push(display.last_picture(&mut app, "main", healthy.last()));
        }
        app.run("strategy split", 1);
        Self { app, display, healthy }
    }

    fn with_faults(kind: &str, faults: &str) -> Self {
        Self::new(kind, Display::new(), |launch| launch.env("VKLINK_FAULTS", faults))
    }

    /// The settled picture is right, and is still being redrawn.
    fn assert_well(&mut self, after: &str) {
        for (tick, wanted) in self.healthy.iter().enumerate() {
            self.app.run(&format!("tick {tick}"), 8);
            self.display
                .shows("main", wanted, 0, after)
                .unwrap_or_else(|error| panic!("{error}\n{}", self.app.tail()));
        }
    }
}

fn resizing(kind: &str) {
    let (mut subject, mut random) =
        (Subject::new(kind, Display::new(), |launch| launch), fastrand::Rng::with_seed(1));
    for step in 0..200 {
        let (width, height) =
            [(1, 1), (random.u32(1..300), 2), (random.u32(1..300), random.u32(1..200))][step % 3];
        if step % 4 == 0 {
            // From outside, so that the game learns of it late.
            subject.display.xdotool("main", &format!("windowsize @ {height} {width}"));
        }
        subject.app.run(
            &format!("size {width}x{height}; strategy {}", ["split", "alternate"][step / 7 % 2]),
            1,
        );
    }
    subject.app.run("", 5);
    subject.app.run("size 161x91", 5);
    subject.assert_well("resizes");
    subject.app.run("scale 2", 8);
    subject.app.run("scale 1; vsync", 8);
    subject.app.run("size 161x91", 5);
    subject.assert_well("a change of scale");
    subject.app.send("quit");
    assert_eq!(subject.app.exit_code(), 0, "{}", subject.app.tail());
    // The layer asks for the window's size again, later than we could. See docs/troubleshooting.md.
    subject.app.assert_clean(
        &["imageExtent-01274", "pNext-07781"]
            .map(|it| format!("VUID-VkSwapchainCreateInfoKHR-{it}"))
            .into(),
    );
}

fn minimising(kind: &str) {
    let mut subject = Subject::new(kind, Display::with_window_manager(), |launch| launch);
    for _ in 0..2 {
        subject.display.xdotool("main", "windowminimize --sync @");
        subject.app.run("", 10);
        subject.display.xdotool("main", "windowactivate --sync @");
        // The window manager slides the window back, and frames are cut off until it has.
        let is_back = || {
            (subject.app.run("", 4), subject.display.read("main"))
                .1
                .filter(|seen| *seen == subject.healthy[1])
                .ok_or("not back")
        };
        eventually(Duration::from_secs(60), is_back).unwrap();
        std::thread::sleep(Duration::from_millis(300));
        subject.assert_well("minimising");
    }
    subject.app.finish();
}

fn windows_and_cameras_come_and_go(kind: &str) {
    let mut subject = Subject::new(kind, Display::new(), |launch| launch);
    for strategy in ["split", "alternate", "per-camera"] {
        for (orders, frames) in [
            ("open; camera second", 3),
            ("close", 1),
            ("no-cameras; open", 1),
            ("close", 3),
            ("camera off", 2),
            ("camera 10,10,0,0; camera 20,20,60,40; camera 50,30,60,40 over", 3),
            ("camera 150,80,99,99; camera 400,400,9,9", 3),
        ] {
            subject.app.run(&format!("strategy {strategy}; {orders}"), frames);
        }
        subject.app.run("no-cameras; camera", 1);
        subject.assert_well(strategy);
    }
    subject.app.finish();
}

/// Strict `vklink` and the validation layer both list what is left when the device is destroyed.
fn exit_at_any_moment(kind: &str) {
    let display = Display::new();
    for orders in
        ["", "frames 1", "frames 2; open; frames 1", "strategy alternate; frames 9; size 50x50"]
    {
        let mut app = Launch::puppet(kind, &display, GROUP).validated().start();
        app.send(&format!("{}; {orders}", begin(kind)));
        app.finish();
    }
}

fn swapchain_faults(kind: &str) {
    let faults = [
        "acquire@#=out-of-date",
        "acquire@#=suboptimal",
        "acquire@#=timeout",
        "acquire@#=surface-lost",
        "present@#=out-of-date",
        "present@#=suboptimal",
        "present@#=surface-lost",
        "present@#=zero-size:4,acquire@#=out-of-date",
    ];
    let timed: Vec<_> = faults
        .iter()
        .zip(0..)
        .map(|(fault, at)| fault.replace('#', &(HEALTHY_FRAMES + 40 * at).to_string()))
        .collect();
    let mut subject = Subject::with_faults(
        kind,
        &format!(
            "{},surface-modes@4=surface-lost,create-swapchain@3=surface-lost",
            timed.join(",")
        ),
    );
    for fault in faults {
        subject.app.run("", 27);
        subject.assert_well(fault);
    }
    let updates = 43 * (faults.len() as u64 + 1);
    assert!(
        subject.app.run("", 1)["presented"].as_u64() < Some(updates - 5),
        "the faults cost no frame"
    );
    subject.app.finish();
}

fn lost_modes(kind: &str) {
    let mut subject = Subject::with_faults(
        kind,
        &format!(
            "present@{HEALTHY_FRAMES}=modes:local+remote,present@{}=modes:local",
            HEALTHY_FRAMES + 45
        ),
    );
    assert_eq!(subject.app.run("prefer sum", 4)["windows"][0]["mode"], "sum");
    let is_local = |status: &serde_json::Value| status["windows"][0]["mode"] == "local";
    let window = &subject.app.run_until(HEALTHY_FRAMES, is_local)["windows"][0];
    assert!(
        window["peer_copy"] == true
            && window["reasons"].to_string().contains("SurfaceLacksMode(Sum)"),
        "{window}"
    );
    assert_eq!(
        subject.app.run("strategy alternate; prefer remote", 4)["windows"][0]["mode"],
        "remote"
    );
    subject.assert_well("losing SUM");
    subject.app.run_until(HEALTHY_FRAMES, is_local);
    subject.assert_well("losing REMOTE");
    subject.app.finish();
}

fn lost_devices(kind: &str) {
    let mut subject = Subject::with_faults(
        kind,
        &format!(
            "acquire@{HEALTHY_FRAMES}=device-lost,present@{}=device-lost,submit@1000=device-lost",
            HEALTHY_FRAMES + 50
        ),
    );
    for losses in 1..=3 {
        let heard = || {
            Some(subject.app.run("", 5)["heard"].clone())
                .filter(|heard| heard.as_array().unwrap().len() == losses)
                .ok_or(losses)
        };
        eventually(Duration::from_secs(200), heard).unwrap();
        subject.app.run("", 10);
        subject.assert_well("a lost device");
    }
    subject.app.finish();
}

fn losing_its_device(display: &Display, scene: &str) -> Program {
    let launch = Launch::puppet("bevy", display, Group::Virtual(2, "bridge"));
    let mut app = crate::film::start(launch.env("VKLINK_FAULTS", "acquire@45=device-lost"));
    app.run(&format!("scene {scene}; freeze; strategy split"), 6);
    app
}

/// PBR with shadows, under sprites, UI and text.
fn a_lit_scene_returns_after_a_lost_device() {
    let display = Display::new();
    let mut app = losing_its_device(&display, "stacked");
    let before = display.last_picture(&mut app, "main", None);
    // The change of size wipes the old picture off the screen.
    assert_eq!(app.run("size 80x50", 25)["heard"].to_string(), r#"["lost"]"#);
    app.run("size 161x91", 8);
    display.shows("main", &before, 0, "a lit scene after a lost device").unwrap();
    app.finish();
}

/// The message says that stock Bevy stops too, so that is checked as well.
fn what_bevy_cannot_recover_stops_with_an_error() {
    let display = Display::new();
    for scene in ["auto-exposure", "skinning"] {
        losing_its_device(&display, scene).fails_with(&[
            "the device was lost",
            "stock Bevy stops there too",
            "Quitting the application",
        ]);
    }
    let cases = [("auto-exposure", true), ("skinning", true), ("pbr", false)];
    for (scene, stops) in cases.into_iter().filter(|_| crate::version::RECOVERS_WINDOWS) {
        let stock_stops = || {
            let mut stock = Launch::puppet("stock", &display, Group::Single).start();
            stock.run(&format!("scene {scene}"), 12);
            stock.send("recover; frames 15; quit");
            let has_stopped = stock.exit_code() != 0;
            assert!(stock.said("puppet recovers"), "{}", stock.tail());
            has_stopped
        };
        // Stock Bevy goes on using the old device's resources there, and now and then that goes unnoticed.
        let tries = if stops { 4 } else { 1 };
        assert_eq!((0..tries).any(|_| stock_stops()), stops, "{scene}");
    }
}

fn fatal_faults(kind: &str) {
    let display = Display::new();
    let launch = || Launch::puppet(kind, &display, GROUP).validated();
    for (fault, call) in [
        ("acquire@5", "vkAcquireNextImage2KHR"),
        ("submit@20", "vkQueueSubmit"),
        ("present@5", "vkQueuePresentKHR"),
        ("surface-modes@0", "PresentModes2EXT"),
    ] {
        for (effect, result) in [
            ("out-of-host-memory", "OUT_OF_HOST_MEMORY"),
            ("out-of-device-memory", "OUT_OF_DEVICE_MEMORY"),
        ] {
            let mut app = launch().env("VKLINK_FAULTS", format!("{fault}={effect}")).start();
            app.send(begin(kind));
            app.fails_with(&[call, result]);
            app.assert_clean(&Default::default());
        }
    }
    launch()
        .env("VKLINK_WITHOUT_SURFACE", "1")
        .start()
        .fails_with(&["supports the window's surface"]);
}

/// No other mode may be asked about then (VUID 06212 and 06213), but its pixels still arrive.
fn a_device_without_the_surface_still_draws(kind: &str) {
    let without = |launch: Launch| launch.env("VKLINK_WITHOUT_SURFACE", "2");
    let mut subject = Subject::new(kind, Display::new(), without);
    let status = subject.app.run("prefer sum", 6);
    let drawing = status["areas"].as_array().unwrap().len();
    assert!(status["windows"][0]["mode"] == "local" && drawing == 3, "{status}");
    subject.assert_well("a device without the surface");
    subject.app.finish();
}

fn oversized_window(kind: &str) {
    let mut subject = Subject::new(kind, Display::new(), |launch| launch);
    if kind == "bevy" {
        subject.app.send("size 20000x2");
        return subject.app.fails_with(&["maximum extent for either dimension is 16384"]);
    }
    let window = &subject.app.run("size 20000x2", 8)["windows"][0];
    assert!(
        window["mode"].is_null() && window["reasons"].to_string().contains("WindowTooLarge"),
        "{window}"
    );
    subject.app.run("size 161x91", 5);
    subject.assert_well("an oversized window");
    subject.app.finish();
}

/// The window's place on the compositor's screen is not known, so the picture is the plugin's own capture.
fn wayland(kind: &str) {
    let (sway, x11) = (Sway::start(), Subject::new(kind, Display::new(), |launch| launch));
    let folder = tempfile::tempdir().unwrap();
    let mut app = sway.host(Launch::puppet(kind, &x11.display, GROUP).validated()).start();
    app.run(&format!("{}; size 80x50", begin(kind)), 30);
    for (tick, strategy) in ["split", "alternate"].into_iter().enumerate() {
        let path = folder.path().join(format!("{strategy}.png"));
        app.run(&format!("size 161x91; strategy {strategy}; tick {tick}"), 8);
        app.run(&format!("capture {}", path.display()), 8);
        assert_eq!(app.present(2)["windows"][0]["strategy"], strategy);
        assert!(image::open(path).unwrap().to_rgb8() == x11.healthy[tick]);
    }
    app.finish();
}

/// `SOAK_FRAMES=20000` runs the long one. The first third warms up; over the rest nothing may grow.
fn soak(kind: &str) {
    let frames: u32 = std::env::var("SOAK_FRAMES").map_or(900, |frames| frames.parse().unwrap());
    let mut subject = Subject::new(kind, Display::new(), |launch| launch.env("VKLINK_TRACE", "1"));
    let (mut random, mut samples) = (fastrand::Rng::with_seed(9), Vec::new());
    for _ in 0..3 {
        for _ in 0..frames / 3 / 5 {
            let orders = match random.u32(..8) {
                0 | 1 => format!(
                    "strategy {}",
                    random.choice(["auto", "single", "split", "alternate", "per-camera"]).unwrap()
                ),
                2 => format!(
                    "prefer {}",
                    random.choice(["", "local", "remote", "sum", "local-multi-device"]).unwrap()
                ),
                // Stock Bevy quits if a game shrinks its window under a camera's viewport.
                3 => {
                    format!("no-cameras; camera; size {}x{}", random.u32(1..64), random.u32(1..48))
                }
                4 => format!("active {}; in-flight {}", random.u32(..9), random.u32(..5)),
                5 => format!(
                    "weights {},{},1; axis {}",
                    random.f32(),
                    random.f32(),
                    random.choice(["rows", "columns"]).unwrap()
                ),
                6 => "no-cameras; close; balance; camera 0,0,20,20; camera".into(),
                _ => "no-cameras; close; open; camera; camera second".into(),
            };
            subject.app.run(&orders, 5);
            subject.app.log.retain(|line| {
                !line.starts_with("vklink: pass")
                    && !line.starts_with("vklink: shown")
                    && !line.starts_with("puppet")
            });
        }
        subject.app.send("no-cameras; close; camera; size 161x91; active 7; in-flight 1");
        subject.app.run("strategy split; weights; prefer sum", 20);
        subject.assert_well("the soak");
        // The pools keep for 60 frames what the most frames in flight have needed, and a swapchain for good. That
        // depends on timing, so the count is taken on a new swapchain, with one device and one frame at a time.
        subject.app.send("size 120x70; strategy single; prefer local");
        for _ in 0..80 {
            subject.app.run("", 1);
            subject.display.last_picture(&mut subject.app, "main", None);
        }
        let process =
            std::fs::read_to_string(format!("/proc/{}/status", subject.app.child.id())).unwrap();
        let field = |name| {
            process
                .lines()
                .find_map(|line| {
                    line.strip_prefix(name)?.split_whitespace().next()?.parse::<u64>().ok()
                })
                .unwrap()
        };
        let objects: u64 = subject
            .app
            .log
            .iter()
            .rev()
            .find_map(|line| line.split_once("objects=")?.1.split(' ').next()?.parse().ok())
            .unwrap();
        samples.push([field("VmRSS:"), threads(&subject.app), objects]);
    }
    println!("soak of {frames} frames, {kind}: [resident kB, threads, Vulkan objects] {samples:?}");
    let [early, late] = [samples[0], samples[2]];
    assert!(
        late[0] < early[0] * 11 / 10 && late[1] <= early[1] && late[2] < early[2] * 11 / 10,
        "{samples:?}"
    );
    // With no caches of Bevy's in the count, each round must end with exactly the same.
    assert!(kind == "bevy" || samples.iter().all(|it| it[2] == early[2]), "{samples:?}");
    subject.app.finish();
}

/// Mesa adds threads for its shader cache as it sees fit, so those are left out.
fn threads(app: &Program) -> u64 {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", app.child.id())).unwrap().flatten();
    let names = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("comm")).ok());
    names.filter(|name| !name.contains("disk$")).count() as u64
}

/// In alternate on a slow `peer` group, frames are still waiting for the present thread.
fn a_painters_panic_reaches_the_main_thread() {
    let display = Display::new();
    for strategy in ["split", "alternate"] {
        let launch = Launch::puppet("native", &display, Group::Virtual(2, "peer")).validated();
        let mut app = launch.env("VKLINK_DELAY", "1:50").start();
        app.run(&format!("camera; strategy {strategy}"), 10);
        app.send("mood panic; frames 50; quit");
        assert_eq!(app.exit_code(), 101);
        assert!(
            app.said("the painter's own panic") && app.complaints().is_empty(),
            "{}",
            app.tail()
        );
    }
}

fn a_stalled_render_thread_holds_the_game_back() {
    let display = Display::new();
    let mut app = Launch::puppet("native", &display, GROUP).start();
    let presented = app.run("camera; mood stall", 20)["presented"].as_u64().unwrap();
    assert!((18..=20).contains(&presented), "{presented}");
    app.finish();
}

fn exclusive_full_screen_is_lost_and_regained() {
    let mut subject = Subject::new("native", Display::new(), |launch| {
        let fault = format!("present@{HEALTHY_FRAMES}=full-screen-lost");
        launch
            .env("VKLINK_FAULTS", fault)
            .env("VKLINK_GRANT_FULL_SCREEN", "1")
            .env("VKLINK_TRACE", "1")
    });
    subject.app.run("fullscreen", 30);
    subject.app.present(30);
    let claims = subject.app.log.iter().filter(|line| line.contains("full screen acquired"));
    assert_eq!(claims.count(), 2, "one before the loss and one after: {}", subject.app.tail());
    subject.app.finish();
}
