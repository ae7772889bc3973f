//! The examples, played with real key events and run with their flags.

use libtest_mimic::Trial;

use crate::{
    rig::{Display, Group, Launch, Program, differences},
    trial, trials,
};

/// Each game with the keys that, held down, first score and then lose.
const GAMES: [(&str, [&str; 2]); 4] = [
    ("canyon", ["", "Right"]),
    ("arena", ["space", "d"]),
    ("duel", ["space", "space"]),
    ("wall", ["", "a"]),
];

pub fn all() -> Vec<Trial> {
    let mut trials =
        trials![report_lists_the_group, wall_opens_a_window_per_device, minimal_runs_on_the_group];
    for (game, keys) in GAMES {
        trials.push(trial(format!("games::is_played_with_keys::{game}"), move || {
            is_played_with_keys(game, keys)
        }));
        trials
            .push(trial(format!("games::a_scripted_run_matches_one_device::{game}"), move || {
                a_scripted_run_matches_one_device(game)
            }));
    }
    trials
}

fn quit(display: &Display, title: &str, mut app: Program) {
    display.xdotool(title, "key Escape");
    assert_eq!(app.exit_code(), 0, "{}", app.tail());
    app.assert_clean(&Default::default());
}

fn is_played_with_keys(game: &str, [scoring, losing]: [&str; 2]) {
    let display = Display::with_window_manager();
    let mut app =
        Launch::example(&format!("{game} --size 160x90"), &display, Group::Virtual(2, "bridge"))
            .env("DEVICE_GROUP_STRATEGY", "single")
            .start();
    app.wait_for("strategy=single");
    display.xdotool(game, "windowactivate --sync @");
    for (key, line) in [
        ("2", "strategy=split mode=local"),
        ("m", "asking for local"),
        ("m", "strategy=split mode=remote"),
        ("3", "strategy=alternate"),
        ("4", "strategy=per-camera"),
        ("r", "new round"),
    ] {
        display.xdotool(game, &format!("key {key}"));
        app.wait_for(line);
    }
    for (key, line) in [(scoring, "score 1"), (losing, "game over")] {
        let press = |action| {
            [key]
                .iter()
                .filter(|key| !key.is_empty())
                .for_each(|key| display.xdotool(game, &format!("{action} {key}")))
        };
        press("keydown");
        app.wait_for(line);
        press("keyup");
    }
    display.xdotool(game, "key r");
    app.wait_for("new round");
    quit(&display, game, app);
}

fn a_scripted_run_matches_one_device(game: &str) {
    let (display, folder) = (Display::new(), tempfile::tempdir().unwrap());
    let run = |name: &str, group| {
        let path = folder.path().join(format!("{name}.png"));
        let line = format!(
            "{game} --size 161x91 --frames 24 --no-overlay --screenshot {}",
            path.display()
        );
        let mut app = Launch::example(&line, &display, group)
            .env("DEVICE_GROUP_DEVICES", if name == "default" { "" } else { name })
            .start();
        assert_eq!(app.exit_code(), 0, "{}", app.tail());
        app.assert_clean(&Default::default());
        assert_eq!(
            app.said("uses virtual:2") && app.said("devices=2 source=virtual"),
            name == "default",
            "{}",
            app.tail()
        );
        image::open(path).unwrap().to_rgb8()
    };
    let (single, group) = (run("single", Group::Single), run("default", Group::Single));
    assert!(
        single.pixels().map(|pixel| pixel.0).collect::<std::collections::BTreeSet<_>>().len() > 200,
        "the picture is nearly blank"
    );
    assert_eq!(differences(&single, &group, u8::from(game != "canyon")), 0);
}

fn wall_opens_a_window_per_device() {
    let display = Display::new();
    let mut app = Launch::example(
        "wall --windows --size 240x60 --frames 8",
        &display,
        Group::Virtual(3, "wall"),
    )
    .env("VKLINK_TRACE", "1")
    .start();
    assert_eq!(app.exit_code(), 0, "{}", app.tail());
    let plan = "devices=3 source=virtual strategy=split mode=local ";
    assert_eq!(app.log.iter().filter(|line| line.contains(plan)).count(), 3, "{}", app.tail());
    assert!(
        ["0b1 ", "0b10 ", "0b100 "]
            .iter()
            .all(|mask| app.said(&format!("shown mode=LOCAL mask={mask}")))
    );
}

fn minimal_runs_on_the_group() {
    let display = Display::new();
    let mut app = Launch::example("minimal", &display, Group::Virtual(2, "bridge")).start();
    app.wait_for("devices=2 source=virtual strategy=split mode=local");
}

fn report_lists_the_group() {
    let mut app = Launch::example("report", &Display::new(), Group::Virtual(3, "bridge")).start();
    assert_eq!(app.exit_code(), 0);
    assert!(
        ["devices=3", "local, remote, sum", "present mask 0b111", "COPY_DST"]
            .iter()
            .all(|text| app.said(text)),
        "{}",
        app.tail()
    );
}
