//! Groups of different drivers. `scripts/check-drivers` fetches those and runs these tests.

use std::path::Path;

use libtest_mimic::Trial;

use crate::{
    film::start,
    rig::{Display, Group, Launch, Picture, Program, differences},
    trial,
};

/// Each driver's manifest, and a word that names its GPU.
const DRIVERS: [(&str, &str); 3] =
    [("lavapipe-old", "mesa 22"), ("lavapipe-new", "mesa 25"), ("swiftshader", "swiftshader")];

pub fn all() -> Vec<Trial> {
    let folder = std::env::var("OTHER_DRIVERS").unwrap_or_default();
    let mut trials = Vec::new();
    for order in [&[0, 1][..], &[1, 0], &[0, 2], &[2, 0], &[1, 2], &[2, 1], &[2, 0, 1]] {
        let names = order.iter().map(|&at| DRIVERS[at].0).collect::<Vec<_>>().join("+");
        let folder = folder.clone();
        trials.push(trial(format!("unlike::{names}"), move || {
            each_area_is_its_drivers(&folder, order)
        }));
    }
    let own = folder.clone();
    trials.push(trial("unlike::auto_does_not_flicker", move || auto_does_not_flicker(&own)));
    trials.push(trial("unlike::swiftshader_alone", move || swiftshader_alone(&folder)));
    crate::run_by("scripts/check-drivers", "OTHER_DRIVERS", trials)
}

fn on(launch: Launch, folder: &str, order: &[usize]) -> Launch {
    let manifests =
        order.iter().map(|&at| Path::new(folder).join(DRIVERS[at].0).with_extension("json"));
    let manifests = std::env::join_paths(manifests).unwrap();
    let words: Vec<_> = order.iter().map(|&at| DRIVERS[at].1).collect();
    let devices =
        if order.len() > 1 { format!("linked:{}", words.join(",")) } else { "virtual:1".into() };
    launch
        .env("VK_ICD_FILENAMES", &manifests)
        .env("VK_DRIVER_FILES", &manifests)
        .env("DEVICE_GROUP_DEVICES", devices)
}

fn each_area_is_its_drivers(folder: &str, order: &[usize]) {
    for (kind, scene) in [("native", "camera"), ("bevy", "scene split-screen; freeze")] {
        let open = |order: &[usize]| {
            let display = Display::new();
            let mut app =
                start(on(Launch::puppet(kind, &display, Group::Single), folder, order).validated());
            app.run(&format!("{scene}; weights"), 8);
            (app, display)
        };
        let mut allowed = std::collections::BTreeSet::new();
        let mut alone = |&driver: &usize| {
            let (mut app, display) = open(&[driver]);
            app.run("", 8);
            let picture = display.last_picture(&mut app, "main", None);
            allowed.extend(end(&mut app).complaints().into_iter().filter(|_| kind == "bevy"));
            picture
        };
        let alone: Vec<Picture> = order.iter().map(&mut alone).collect();
        let (mut app, display) = open(order);
        for strategy in ["split", "per-camera", "single; active 2"] {
            let (areas, mut wanted) =
                (app.run(&format!("strategy {strategy}"), 6)["areas"].clone(), alone[0].clone());
            for [device, left, top, right, bottom] in
                serde_json::from_value::<Vec<[u32; 5]>>(areas).unwrap()
            {
                let pixels = (left..right).flat_map(|x| (top..bottom).map(move |y| (x, y)));
                pixels.for_each(|at| wanted[at] = alone[device as usize][at]);
            }
            display
                .shows("main", &wanted, 0, &format!("unlike {order:?} {kind} {strategy}"))
                .unwrap();
        }
        app.run("strategy alternate; active 255", 6);
        let mut unseen: Vec<_> = alone.iter().collect();
        // Seven frames apart, so that each of two or three devices gets a turn.
        for _ in order {
            let (_, shown) = app.capture(7);
            unseen.retain(|&picture| differences(picture, &shown, 0) > 0);
        }
        assert!(unseen.is_empty(), "{kind}: a device's frame is missing under alternate");
        end(&mut app).assert_clean(&allowed);
    }
    // wgpu asks SwiftShader for features that do not go together. Its messenger would reword that.
    let display = Display::new();
    let stock = on(Launch::puppet("stock", &display, Group::Single), folder, &[2]).validated();
    let of_stock = end(&mut stock.env("WGPU_DEBUG", "0").start()).complaints();
    for (game, strategy) in [("canyon", "alternate"), ("arena", "split"), ("duel", "per-camera")] {
        let display = Display::new();
        let launch =
            Launch::example(&format!("{game} --size 160x90 --frames 20"), &display, Group::Single);
        let mut app =
            on(launch, folder, order).env("DEVICE_GROUP_STRATEGY", strategy).validated().start();
        assert!(
            app.exit_code() == 0 && app.said(&format!("source=linked strategy={strategy}")),
            "{}",
            app.tail()
        );
        app.assert_clean(&of_stock);
    }
}

/// For a scene with bloom, `auto`'s first guess is alternate. Two releases of lavapipe draw it nearly alike.
fn auto_does_not_flicker(folder: &str) {
    for (order, would_flicker) in [([0, 2], true), ([0, 1], false)] {
        let display = Display::new();
        let mut app = start(on(Launch::puppet("bevy", &display, Group::Single), folder, &order));
        let window = app.run("scene bloom; freeze; strategy auto", 20)["windows"][0].clone();
        assert_eq!(
            window["reasons"].to_string().contains("WouldFlicker"),
            would_flicker,
            "{order:?}: {window}"
        );
        assert_eq!(window["strategy"] == "alternate", !would_flicker, "{order:?}: {window}");
        end(&mut app);
    }
}

fn end(app: &mut Program) -> &Program {
    app.send("quit");
    assert_eq!(app.exit_code(), 0, "{}", app.tail());
    app
}

/// It has XCB surfaces but no Xlib ones, and gives linear images other memory types than lavapipe.
fn swiftshader_alone(folder: &str) {
    let display = Display::new();
    for line in ["vklink -- vkcube --c 20", "examples/arena --size 160x90 --frames 10"] {
        let launch = on(Launch::program(line, &display, Group::Single), folder, &[2]);
        let mut app = launch.env("DEVICE_GROUP_DEVICES", "virtual:2").start();
        assert_eq!(app.exit_code(), 0, "{}", app.tail());
        app.assert_clean(&Default::default());
    }
    let launch =
        Launch::program("vklink --linked -- vulkaninfo --summary", &display, Group::Single);
    let mut app = on(launch, folder, &[1, 2]).start();
    assert!(
        app.exit_code() == 0 && app.said("SwiftShader") && app.said("llvmpipe"),
        "{}",
        app.tail()
    );
}
