//! One camera on a wall of displays, against stock Bevy in one window.

use std::time::Duration;

use bevy::color::Srgba;
use image::imageops::{crop_imm, interpolate_bilinear};
use libtest_mimic::Trial;
use tempfile::NamedTempFile;

use crate::{
    discrete::{grown, settled},
    film::{TOLERANCE, start},
    monitors::DISPLAYS,
    rig::{Display, Group, Launch, Picture, Program, differences, eventually, mismatch},
    trials,
};

const TITLES: [&str; 4] = ["main", "main 2", "main 3", "main 4"];
/// Odd, so that the joins cut through quads.
const PANEL: [u32; 2] = [161, 91];
const PATIENCE: Duration = Duration::from_secs(60);

pub fn all() -> Vec<Trial> {
    trials![
        a_flat_wall_is_one_large_window,
        no_picture_crosses_a_link,
        overlapping_projectors_add_up_in_linear_light,
        displays_in_space_show_what_cameras_facing_them_would,
        bloom_crosses_every_join_of_a_room,
        bloom_in_space_is_like_bevys,
        auto_exposure_leaves_out_the_empty_corner_of_a_room,
        the_pointer_works_across_the_wall,
        displays_come_and_go,
    ]
}

/// Four monitors, two by two, cabled to the GPUs in no order.
fn room() -> (Display, &'static str) {
    let display = Display::new();
    for (at, name) in (0..).zip(["A", "B", "C", "D"]) {
        display.set_monitor(
            name,
            Some([at % 2 * 200, at / 2 * 100, PANEL[0] as u16, PANEL[1] as u16]),
        );
    }
    (display, "A=2,B=0,C=3,D=1")
}

/// A layout file for the room's monitors, of which each has these lines.
fn layout(places: impl IntoIterator<Item = String>) -> NamedTempFile {
    let entry =
        |(name, place)| format!("[[display]]\nmonitor = '{name}'\nsize = {PANEL:?}\n{place}\n");
    let file = NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        String::from_iter(["A", "B", "C", "D"].into_iter().zip(places).map(entry)),
    )
    .unwrap();
    file
}

fn flat(corners: &[[u32; 2]]) -> NamedTempFile {
    layout(corners.iter().map(|corner| format!("position = {corner:?}")))
}

fn grid([x, y]: [u32; 2]) -> [[u32; 2]; 4] {
    [[0, 0], [x, 0], [0, y], [x, y]]
}

fn in_space(corners: &[[[f32; 3]; 3]]) -> NamedTempFile {
    layout(
        corners.iter().map(|[a, b, c]| {
            format!("bottom_left = {a:?}\nbottom_right = {b:?}\ntop_left = {c:?}")
        }),
    )
}

/// Two displays of 90 degrees from side to side, ahead and to the right.
fn corner_of_a_room() -> NamedTempFile {
    let w = PANEL[0] as f32 / PANEL[1] as f32;
    in_space(&[
        [[-w, -1.0, -w], [w, -1.0, -w], [-w, 1.0, -w]],
        [[w, -1.0, -w], [w, -1.0, w], [w, 1.0, -w]],
    ])
}

/// The angle from top to bottom of those displays.
fn corner_fov() -> f32 {
    2.0 * (PANEL[1] as f32 / PANEL[0] as f32).atan().to_degrees()
}

fn put_up(app: &mut Program, scene: &str, file: &NamedTempFile, frames: u32) {
    app.run(&format!("scene wall {scene}; wall {}", file.path().display()), frames);
    app.run_to_screen();
}

/// What stock Bevy shows of a scene in one window, after each of these numbers of frames.
fn stock(scene: &str, [width, height]: [u32; 2], steps: &[u32]) -> Vec<Picture> {
    let display = Display::new();
    let mut app = start(Launch::puppet("stock", &display, Group::Single));
    app.run(&format!("size {width}x{height}"), 8);
    app.send(&format!("scene wall {scene}"));
    let shoot = |&frames: &u32| {
        app.run("", frames);
        display.last_picture(&mut app, "main", None)
    };
    steps.iter().map(shoot).collect()
}

fn part(whole: &Picture, [x, y]: [u32; 2]) -> Picture {
    crop_imm(whole, x, y, PANEL[0], PANEL[1]).to_image()
}

fn a_flat_wall_is_one_large_window() {
    let script = [
        ("strategy auto", 8),
        ("strategy split", 3),
        ("strategy alternate", 3),
        ("strategy split; weights 1,3,2,2", 2),
    ];
    let (corners, (display, cabling)) = (grid([171, 98]), room());
    let wanted = stock("effects ui", [171 + PANEL[0], 98 + PANEL[1]], &script.map(|step| step.1));
    let on_group =
        Launch::puppet("bevy", &display, Group::Simulated(4)).env(DISPLAYS, cabling).validated();
    let standing_aside =
        Launch::puppet("bevy", &display, Group::Single).env("DEVICE_GROUP_DEVICES", "auto");
    for (launch, name) in [(on_group, "four GPUs"), (standing_aside, "no group")] {
        let (mut app, file) = (start(launch), flat(&corners));
        app.send(&format!("scene wall effects ui; wall {}", file.path().display()));
        for ((orders, frames), whole) in script.into_iter().zip(&wanted) {
            let status = app.run(orders, frames);
            assert_eq!(status["inactive"].is_null(), name == "four GPUs");
            app.run_to_screen();
            for (title, corner) in TITLES.into_iter().zip(corners) {
                display
                    .shows(
                        title,
                        &part(whole, corner),
                        TOLERANCE,
                        &format!("{name}, {orders}, {title}"),
                    )
                    .unwrap();
            }
        }
        assert!(!app.said("ShadowLodOrigin"), "Bevy finds no camera that draws to a window");
        app.finish();
    }
}

fn no_picture_crosses_a_link() {
    let (display, cabling) = room();
    let mut app =
        start(Launch::puppet("bevy", &display, Group::Simulated(4)).env(DISPLAYS, cabling));
    for file in [flat(&grid(PANEL)), flat(&grid([140, 80])), corner_of_a_room()] {
        // Too few frames for a busy machine to pass for an uneven load.
        app.run("strategy split", 1);
        put_up(&mut app, "ui", &file, 12);
        app.run("strategy auto", 4);
        let before = settled(&mut app, "bevy");
        let status = app.run("", 12);
        let sent = grown(&before, &settled(&mut app, "bevy"), "bytes_down");
        assert_eq!(status["auto"], "Some(SeveralDisplays)");
        // Bevy reads a few bytes back in each frame.
        assert!(sent.iter().sum::<u64>() < 12 * 256, "{sent:?} {status}");
    }
    app.finish();
}

fn to_light(channel: u8) -> f32 {
    Srgba::gamma_function(f32::from(channel) / 255.0)
}

fn from_light(light: f32) -> u8 {
    (Srgba::gamma_function_inverse(light) * 255.0).round() as u8
}

fn overlapping_projectors_add_up_in_linear_light() {
    let (corners, (display, cabling)) = (grid([120, 60]), room());
    let wanted = stock("", [120 + PANEL[0], 60 + PANEL[1]], &[8]).remove(0);
    let mut app =
        start(Launch::puppet("bevy", &display, Group::Simulated(4)).env(DISPLAYS, cabling));
    put_up(&mut app, "", &flat(&corners), 8);
    let adds_up = || {
        let mut light = image::Rgb32FImage::new(wanted.width(), wanted.height());
        for (title, [left, top]) in TITLES.into_iter().zip(corners) {
            for (x, y, pixel) in display.next_picture(title, None).enumerate_pixels() {
                let sum = &mut light.get_pixel_mut(left + x, top + y).0;
                (0..3).for_each(|at| sum[at] += to_light(pixel[at]));
            }
        }
        let encoded = light.iter().map(|&it| from_light(it));
        let seen = Picture::from_vec(wanted.width(), wanted.height(), encoded.collect()).unwrap();
        // Up to four pictures are each rounded.
        (differences(&seen, &wanted, 2) == 0).then_some(()).ok_or(seen)
    };
    eventually(PATIENCE / 4, adds_up)
        .map_err(|seen| mismatch(&seen, &wanted, 2, "projectors"))
        .unwrap();
    let (left, whole) = (display.next_picture("main", None), part(&wanted, [0, 0]));
    assert!(left[(119, 10)] == whole[(119, 10)] && left[(160, 10)][0] < whole[(160, 10)][0] / 4);
    app.finish();
}

/// Another matrix rounds a triangle's corners otherwise, so a few pixels on edges may differ.
fn assert_nearly_shows(display: &Display, title: &str, wanted: &Picture, name: &str) {
    let is_near = || {
        let seen = display.read(title).unwrap_or_default();
        (differences(&seen, wanted, TOLERANCE) <= 15).then_some(()).ok_or(seen)
    };
    eventually(PATIENCE / 4, is_near)
        .map_err(|seen| mismatch(&seen, wanted, TOLERANCE, name))
        .unwrap();
}

fn displays_in_space_show_what_cameras_facing_them_would() {
    let (display, cabling) = room();
    let mut app = start(
        Launch::puppet("bevy", &display, Group::Simulated(4)).env(DISPLAYS, cabling).validated(),
    );
    // Four that lie in one plane are a flat wall, so any join in the exposure would show.
    let whole = stock("exposure ui fov=90", PANEL.map(|side| 2 * side), &[8]).remove(0);
    let w = PANEL[0] as f32 / PANEL[1] as f32;
    let quarter = |[x, y]: [f32; 2]| [[x, y, -1.0], [x + w, y, -1.0], [x, y + 1.0, -1.0]];
    let file = in_space(&[[-w, 0.0], [0.0, 0.0], [-w, -1.0], [0.0, -1.0]].map(quarter));
    put_up(&mut app, "exposure ui", &file, 8);
    for (title, corner) in TITLES.into_iter().zip(grid(PANEL)) {
        assert_nearly_shows(
            &display,
            title,
            &part(&whole, corner),
            &format!("in a plane, {title}"),
        );
    }
    put_up(&mut app, "", &corner_of_a_room(), 8);
    for (title, words) in TITLES.into_iter().zip(["", "turned"]) {
        let wanted = stock(&format!("{words} fov={}", corner_fov()), PANEL, &[8]).remove(0);
        assert!(wanted.pixels().filter(|&it| *it != wanted[(0, 0)]).count() > 200);
        assert_nearly_shows(&display, title, &wanted, &format!("round a corner, {title}"));
    }
    app.finish();
}

/// The front, the left side and the floor of a cube round the eye, in windows of `side` pixels.
fn three_faces(side: u32) -> NamedTempFile {
    let faces = [
        [[-1, -1, -1], [1, -1, -1], [-1, 1, -1]],
        [[-1, -1, 1], [-1, -1, -1], [-1, 1, 1]],
        [[-1, -1, 1], [1, -1, 1], [-1, -1, -1]],
    ];
    let entry = |[a, b, c]: [[i32; 3]; 3]| {
        format!(
            "[[display]]\nsize = [{side}, {side}]\nbottom_left = {a:?}\nbottom_right = {b:?}\ntop_left = {c:?}\n"
        )
    };
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, faces.map(entry).concat()).unwrap();
    file
}

fn bloom_crosses_every_join_of_a_room() {
    const SIDE: u32 = 128;
    let (display, room) = (Display::new(), three_faces(SIDE));
    let mut app = start(Launch::puppet("bevy", &display, Group::Simulated(2)).validated());
    app.run("strategy split; weights", 1);
    let mut shoot = |lamp: &str| {
        put_up(&mut app, &format!("coarse lamp={lamp}"), &room, 8);
        [0, 1, 2].map(|at| display.last_picture(&mut app, TITLES[at], None))
    };
    // The lamp is low on the front, whose join with the floor the picture keeps. Then it is on the left side, whose
    // join is cut.
    let ([front, _, floor], [_, left, turned_floor]) = (shoot("0,-3.3,-4"), shoot("-4,-3.3,0"));
    let (middle, last) = (SIDE / 2, SIDE - 1);
    assert!(floor[(middle, 0)][0] > floor[(middle, last)][0] + 30, "no glow reaches the floor");
    for along in 0..SIDE {
        let (above, below) = (left[(along, last)], turned_floor[(0, last - along)]);
        let step = |other: image::Rgb<u8>| above[0].abs_diff(other[0]);
        assert!(step(below) <= step(left[(along, last - 1)]) + 3, "{along}: {above:?} {below:?}");
        // The glow is the same on both joins, all the way up the wall and across the floor.
        let pairs = [
            (front[(middle, along)], left[(middle, along)]),
            (floor[(middle, along)], turned_floor[(along, last - middle)]),
        ];
        for (kept, cut) in pairs.into_iter().filter(|(kept, _)| kept[0] < 180) {
            assert!((0..3).all(|at| kept[at].abs_diff(cut[at]) <= 3), "{along}: {kept:?} {cut:?}");
        }
    }
    let before = settled(&mut app, "bevy");
    let passes = &app.run("", 10)["passes"];
    assert_eq!(passes["main_opaque_pass_3d"]["policy"], "Split", "{passes}");
    // The first GPU shows the windows, so it sends only its shares of the thumbnail and the cube. Its half of the
    // picture would be 8 bytes for each of 2 * SIDE * SIDE pixels.
    let sent = grown(&before, &settled(&mut app, "bevy"), "bytes_down")[0] / 10;
    assert!((1..u64::from(6 * SIDE * SIDE)).contains(&sent), "{sent}");
    app.finish();
}

/// A face of the cube is blurred as Bevy blurs a window that sees as much.
fn bloom_in_space_is_like_bevys() {
    let (display, room) = (Display::new(), three_faces(256));
    let mut app = start(Launch::puppet("bevy", &display, Group::Virtual(2, "bridge")));
    for preset in ["bloom", "old-school"] {
        let scene = format!("{preset} lamp=0.5,0.2,-4 fov=90");
        let wanted = stock(&scene, [256, 256], &[8]).remove(0);
        put_up(&mut app, &scene, &room, 8);
        let seen = display.last_picture(&mut app, "main", None);
        // Bevy's first filter is some pixels wide whatever the resolution, so the ball's rim is left out.
        let is_off = |&(x, y, pixel): &(u32, u32, &image::Rgb<u8>)| {
            let is_rim = (x as f32 - 144.0).hypot(y as f32 - 121.0) < 16.0;
            !is_rim && (0..3).any(|at| pixel[at].abs_diff(wanted[(x, y)][at]) > 3)
        };
        assert!(wanted[(162, 121)][0] > wanted[(0, 0)][0] + 20, "{preset} does not glow");
        assert!(
            !seen.enumerate_pixels().any(|it| is_off(&it)),
            "{}",
            mismatch(&seen, &wanted, 3, preset)
        );
    }
    app.finish();
}

/// The eye is in a white box, which looks the same every way. A quarter of the picture has only the dark clear colour.
fn auto_exposure_leaves_out_the_empty_corner_of_a_room() {
    let (display, room) = (Display::new(), three_faces(64));
    let wanted = stock("exposure enclosed", [64, 64], &[12]).remove(0);
    let mut app = start(Launch::puppet("bevy", &display, Group::Virtual(2, "bridge")));
    put_up(&mut app, "exposure enclosed", &room, 12);
    // Each display's pixels are dithered by their place in the picture.
    let mean = |picture: &Picture| {
        picture.iter().map(|&it| f32::from(it)).sum::<f32>() / picture.len() as f32
    };
    for title in &TITLES[..3] {
        let (seen, wanted) = (mean(&display.last_picture(&mut app, title, None)), mean(&wanted));
        assert!((seen - wanted).abs() < 0.5, "{title}: {seen} for {wanted}");
    }
    app.finish();
}

fn the_pointer_works_across_the_wall() {
    let (display, _) = room();
    let mut app = start(Launch::puppet("bevy", &display, Group::Virtual(2, "bridge")));
    let mut heard = 0;
    let mut press = |app: &mut Program, title: &str, place: &str| -> Vec<String> {
        for action in [&format!("mousemove --window @ {place}"), "mousedown 1", "mouseup 1"] {
            display.xdotool(title, action);
            std::thread::sleep(Duration::from_millis(100));
            app.run("", 4);
        }
        let all: Vec<String> = serde_json::from_value(app.run("look", 1)["heard"].take()).unwrap();
        all[std::mem::replace(&mut heard, all.len())..].to_vec()
    };
    put_up(&mut app, "ui", &flat(&grid([171, 98])), 8);
    assert_eq!(
        press(&mut app, "main 4", "20 60"),
        ["button", "size=[332, 189] cursor=[191, 158] cameras=1 hovered=true"]
    );
    assert_eq!(
        press(&mut app, "main 4", "75 14"),
        ["dull", "size=[332, 189] cursor=[246, 112] cameras=1 hovered=false"]
    );
    put_up(&mut app, "ui", &corner_of_a_room(), 8);
    assert_eq!(
        press(&mut app, "main 2", "100 35"),
        ["beside", "size=[322, 91] cursor=[261, 35] cameras=1 hovered=false"]
    );
    assert_eq!(press(&mut app, "main", "66 33")[0], "bright");
    assert_eq!(press(&mut app, "main 2", "20 80")[0], "button");
    app.finish();
}

fn displays_come_and_go() {
    let (display, cabling) = room();
    let mut app =
        start(Launch::puppet("bevy", &display, Group::Simulated(4)).env(DISPLAYS, cabling));
    let run_until = |app: &mut Program, windows: usize| {
        let has_them = || {
            let status = app.run("", 3);
            (status["windows"].as_array().unwrap().len() == windows).then_some(()).ok_or(status)
        };
        eventually(PATIENCE, has_them).unwrap();
        app.run("", 6);
    };
    app.run("scene wall; freeze", 8);
    let alone = display.last_picture(&mut app, "main", None);
    let file = flat(&grid(PANEL));
    app.send(&format!("wall {}", file.path().display()));
    run_until(&mut app, 4);
    let (_, whole) = app.capture(8);
    display.shows("main 4", &part(&whole, PANEL), 0, "a capture").unwrap();

    display.set_monitor("A", None);
    run_until(&mut app, 3);
    assert!(
        app.said("display 1 (`A`): there is no such monitor. The monitors are: "),
        "{}",
        app.tail()
    );
    // It comes back with twice the pixels.
    display.set_monitor("A", Some([600, 300, 2 * PANEL[0] as u16, 2 * PANEL[1] as u16]));
    run_until(&mut app, 4);
    let light = image::Rgb32FImage::from_fn(whole.width(), whole.height(), |x, y| {
        whole[(x, y)].0.map(to_light).into()
    });
    let doubled = Picture::from_fn(2 * PANEL[0], 2 * PANEL[1], |x, y| {
        let [x, y] = [x, y].map(|it| (it as f32 / 2.0 - 0.25).max(0.0));
        interpolate_bilinear(&light, x, y).unwrap().0.map(from_light).into()
    });
    display.shows("main", &doubled, TOLERANCE, "scaled").unwrap();
    display.shows("main 4", &part(&whole, PANEL), 0, "beside a new monitor").unwrap();

    app.send("wall off");
    run_until(&mut app, 1);
    display.shows("main", &alone, 0, "with the wall gone").unwrap();
    app.finish();
}
