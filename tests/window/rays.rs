//! Ray queries, which lavapipe has from Mesa 24 on. `scripts/check-drivers` fetches that and runs these tests.

use std::path::Path;

use libtest_mimic::Trial;

use crate::{
    compute::picture_of,
    film::start,
    rig::{Display, Group, Launch, Picture, differences},
    trials,
};

const GROUPS: [Group; 2] = [Group::Virtual(3, "bridge"), Group::Launched(2, "bridge")];

pub fn all() -> Vec<Trial> {
    let trials = trials![
        lantern_is_the_same_with_ray_queries,
        each_device_builds_from_its_own_addresses,
        solaris_path_tracer_matches_stock_and_is_divided,
        solaris_lighting_matches_stock,
    ];
    crate::run_by("scripts/check-drivers", "OTHER_DRIVERS", trials)
}

fn with_ray_queries(launch: Launch) -> Launch {
    let manifest = Path::new(&std::env::var_os("OTHER_DRIVERS").unwrap()).join("lavapipe-new.json");
    launch.env("VK_ICD_FILENAMES", &manifest).env("VK_DRIVER_FILES", &manifest).validated()
}

fn lantern_is_the_same_with_ray_queries() {
    let line = "lantern --size 101x75 --samples 8 --out";
    let (stock, _) = picture_of(line, Group::Single, with_ray_queries);
    for group in GROUPS {
        let (picture, app) = picture_of(line, group, with_ray_queries);
        assert!(app.said("tracing with ray queries"), "{}", app.tail());
        assert_eq!(differences(&stock, &picture, 0), 0, "{group:?}");
    }
}

fn each_device_builds_from_its_own_addresses() {
    for group in [Group::Virtual(1, "peer"), Group::Virtual(3, "peer")] {
        let launch = Launch::puppet("structures", &Display::new(), group);
        let mut app =
            with_ray_queries(launch).env("PUPPET_DEVICES", group.devices().to_string()).start();
        app.wait_for_exit();
        assert_eq!(
            app.said("cannot be serialised") && app.said("cannot follow a device address"),
            group.devices() > 1
        );
    }
}

/// Compares a scene with stock Bevy's under each plan. Gives each group's status under the first.
fn solari_matches_stock(scene: &str) -> [serde_json::Value; 2] {
    const PLANS: [&str; 5] = [
        "",
        "weights 1,3,2",
        "strategy alternate",
        "strategy single; active 2",
        "strategy split; active 7",
    ];
    let (mut stock, mut complaints) = (Vec::<Picture>::new(), None);
    let mut run = |group: Group| {
        let display = Display::new();
        let mut app = start(with_ray_queries(Launch::puppet("solari", &display, group)));
        let status = app.run(&format!("strategy split; weights; solari {scene}"), 8);
        assert_eq!(status["inactive"].is_null(), group.devices() > 1, "{status}");
        for (at, orders) in PLANS.into_iter().enumerate() {
            app.run(orders, 5);
            app.run_to_screen();
            if stock.len() == at {
                stock.push(display.last_picture(&mut app, "main", stock.last()));
            }
            display
                .shows("main", &stock[at], 1, &format!("solari {scene} {group:?} {at}"))
                .unwrap();
        }
        app.send("quit");
        assert_eq!(app.exit_code(), 0, "{}", app.tail());
        app.assert_clean(complaints.get_or_insert_with(|| app.complaints()));
        status
    };
    run(Group::Single);
    GROUPS.map(run)
}

fn solaris_path_tracer_matches_stock_and_is_divided() {
    for status in solari_matches_stock("path-traced") {
        assert_eq!(status["passes"]["pathtracer"]["policy"], "Split", "{status}");
    }
}

fn solaris_lighting_matches_stock() {
    solari_matches_stock("real-time");
}
