//! Cameras that draw to images, with no window.

use libtest_mimic::Trial;
use serde_json::Value;

use crate::{
    rig::{Display, Group, Launch, Program},
    trials,
};

pub fn all() -> Vec<Trial> {
    trials![
        every_picture_arrives_once_in_order_with_stocks_bytes,
        a_picture_crosses_one_link_once,
        windows_come_and_go_beside_images,
    ]
}

const PLANS: [&str; 6] = [
    "strategy auto",
    "strategy per-camera",
    "strategy split",
    "strategy alternate",
    "strategy single",
    "strategy auto",
];
const FRAMES_PER_PLAN: usize = 5;

fn server(group: Group) -> Launch {
    Launch::windowless("windowless", group)
}

/// Lets the shaders load, and starts a scene afresh.
fn stage(launch: Launch, scene: &str) -> Program {
    let mut app = launch.start();
    app.run("scene 2d; weights", 25);
    app.run(&format!("scene {scene}"), 1);
    app
}

/// The digests of one camera's pictures, as they arrived.
fn pictures(status: &Value, camera: usize) -> Vec<&str> {
    let (heard, start) = (status["heard"].as_array().unwrap(), format!("{camera} "));
    heard.iter().filter_map(|it| it.as_str()?.strip_prefix(&start)).collect()
}

fn every_picture_arrives_once_in_order_with_stocks_bytes() {
    // `simgpu` then has no surface extension to enable.
    let launch = |group| server(group).validated().env("SIMGPU_DISPLAYS", "0");
    read_backs_match_stock(
        launch,
        Group::Single,
        &[Group::Simulated(2), Group::Virtual(3, "bridge")],
    );
}

pub fn read_backs_match_stock(launch: impl Fn(Group) -> Launch, single: Group, groups: &[Group]) {
    for (scene, cameras) in [("sensors", 5), ("one-sensor", 1)] {
        let run = |launch| {
            let mut app = stage(launch, scene);
            let statuses = PLANS.map(|plan| app.run(plan, FRAMES_PER_PLAN as u32));
            let last = app.run("", 12);
            app.send("quit");
            assert_eq!(app.exit_code(), 0, "{}", app.tail());
            (app, statuses, last)
        };
        let (stock, _, wanted) = run(launch(single));
        for &group in groups {
            let (app, statuses, last) = run(launch(group));
            app.assert_clean(&stock.complaints());
            for camera in 0..cameras {
                let count = PLANS.len() * FRAMES_PER_PLAN;
                let [wanted, seen] =
                    [&wanted, &last].map(|it| pictures(it, camera)[..count].to_vec());
                assert!(
                    wanted[4..].windows(2).all(|pair| pair[0] != pair[1]),
                    "{scene} stands still"
                );
                assert_eq!(wanted, seen, "{scene} {group:?} camera {camera}");
            }
            let used = statuses[0]["images"].as_array().unwrap().iter();
            let used = used.fold(0, |all, image| all | image[1].as_u64().unwrap());
            assert!(used.count_ones() > 1, "{scene}: {}", statuses[0]);
            assert!(statuses[2]["areas"].as_array().unwrap().len() >= 2 * cameras);
        }
    }
}

fn a_picture_crosses_one_link_once() {
    for strategy in ["split", "alternate"] {
        let mut app = stage(server(Group::Simulated(2)), "one-sensor");
        app.run(&format!("strategy {strategy}; weights"), 40);
        let arrived = pictures(&app.run("scene 2d", 8), 0).len() as u64;
        app.finish();
        let totals = app.report().pop().unwrap();
        let down = [0, 1].map(|gpu| totals["gpus"][gpu]["bytes_down"].as_u64().unwrap());
        let (picture, sent) = (64 * 40 * 4, down[0] + down[1]);
        assert!((arrived * picture..43 * picture).contains(&sent), "{arrived} arrived: {totals}");
        assert!(down.iter().all(|&it| it > sent / 3), "{totals}");
    }
}

fn windows_come_and_go_beside_images() {
    let display = Display::new();
    let mut app =
        stage(Launch::puppet("bevy", &display, Group::Simulated(2)).validated(), "one-sensor");
    let mut arrived = 0;
    for (orders, windows) in [("no-main-window", 0), ("open; camera second", 1), ("close", 0)] {
        let status = app.run(&format!("strategy split; {orders}"), 12);
        let now = pictures(&status, 0).len();
        assert!(
            now > arrived + 6 && status["windows"].as_array().unwrap().len() == windows,
            "{status}"
        );
        assert_eq!(status["images"][0][1], 3);
        if windows == 1 {
            display.next_picture("second", None);
        }
        arrived = now;
    }
    app.finish();
}
