//! What stock Bevy draws as it follows a script, and the comparison of a group's pictures with that.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::rig::{Display, Group, Launch, Picture, Program, differences, mismatch};

/// In 255ths, for every effect. Temporal ones need no more, because their history is gathered too.
pub const TOLERANCE: u8 = 1;

/// Orders, and how many frames run before the screen is read. Bursts have frames in flight.
pub type Script<'a> = &'a [(&'static str, u32)];

pub const EVERY_PLAN: Script = &[
    ("strategy split; axis rows; weights; prefer", 3),
    ("weights 1,3,2", 1),
    ("axis columns; prefer local", 1),
    ("strategy alternate; prefer", 1),
    ("", 1),
    ("prefer sum", 1),
    ("prefer local-multi-device", 4),
    ("strategy per-camera; prefer", 1),
    ("prefer remote", 1),
    ("strategy single", 1),
    ("strategy split; balance; prefer", 1),
];

/// Starts a puppet and lets its shaders load, so that every later frame is complete.
pub fn start(launch: Launch) -> Program {
    let mut app = launch.start();
    app.run("camera", 30);
    app.run("no-cameras", 1);
    app
}

fn windows(scene: &str) -> &'static [&'static str] {
    if scene == "two-windows" { &["main", "second"] } else { &["main"] }
}

/// Where a puppet's pictures are read from.
enum Screen {
    Window(Box<Display>),
    /// The texture that stands in for the window in an `offscreen` puppet.
    Texture,
}

impl Screen {
    fn of(kind: &str) -> Self {
        if kind.starts_with("offscreen") {
            Self::Texture
        } else {
            Self::Window(Display::new().into())
        }
    }

    fn launch(&self, kind: &str, group: Group, validated: bool) -> Launch {
        let launch = match self {
            Self::Window(display) => Launch::puppet(kind, display, group),
            Self::Texture => Launch::windowless(kind, group),
        };
        if validated { launch.validated() } else { launch }
    }

    fn last_picture(&self, app: &mut Program, title: &str, last: Option<&Picture>) -> Picture {
        let Self::Window(display) = self else {
            let file = tempfile::NamedTempFile::with_suffix(".png").unwrap();
            app.send(&format!("picture {}", file.path().display()));
            app.run_to_screen();
            return image::open(file.path()).unwrap().to_rgb8();
        };
        display.last_picture(app, title, last)
    }

    fn shows(
        &self,
        app: &mut Program,
        title: &str,
        wanted: &Picture,
        name: &str,
    ) -> Result<(), String> {
        let Self::Window(display) = self else {
            let seen = self.last_picture(app, title, None);
            let is_right = differences(&seen, wanted, TOLERANCE) == 0;
            return if is_right { Ok(()) } else { Err(mismatch(&seen, wanted, TOLERANCE, name)) };
        };
        display.shows(title, wanted, TOLERANCE, name)
    }
}

/// What stock Bevy shows, for each scene, step of the script and window.
pub struct Film {
    script: Vec<(&'static str, u32)>,
    pictures: Vec<Picture>,
    complaints: BTreeSet<String>,
    /// Set for the programs that are compared with it.
    pub variables: Vec<(&'static str, &'static str)>,
}

impl Film {
    pub fn record(scenes: &[&str]) -> Self {
        Self::following(EVERY_PLAN, scenes)
    }

    pub fn following(script: Script, scenes: &[&str]) -> Self {
        Self::shoot(script, scenes, "stock", Group::Single, true)
    }

    /// On the machine's own GPU, which needs no display and no validation layer.
    pub fn offscreen(script: Script, scenes: &[&str], kind: &str) -> Self {
        Self::shoot(script, scenes, kind, Group::Own("single"), false)
    }

    fn shoot(script: Script, scenes: &[&str], kind: &str, group: Group, validated: bool) -> Self {
        let (screen, mut pictures) = (Screen::of(kind), Vec::<Picture>::new());
        let mut app = start(screen.launch(kind, group, validated));
        for scene in scenes {
            app.run(&format!("scene {scene}"), 2);
            let titles = windows(scene);
            for &(orders, frames) in script {
                app.run(orders, frames);
                app.run_to_screen();
                for title in titles {
                    let last = pictures.iter().nth_back(titles.len() - 1);
                    pictures.push(screen.last_picture(&mut app, title, last));
                }
            }
            let [last, before] = [0, titles.len()].map(|back| &pictures[pictures.len() - 1 - back]);
            assert!(differences(last, before, 8) > 20, "{scene} does not move");
        }
        app.send("quit");
        assert!(app.exit_code() == 0 && !app.said("rendering error"), "{}", app.tail());
        Self {
            script: script.to_vec(),
            pictures,
            complaints: app.complaints(),
            variables: Vec::new(),
        }
    }

    /// Gives the program's output.
    pub fn compare(
        &self,
        scenes: &[&str],
        kind: &str,
        group: Group,
        validated: bool,
    ) -> Vec<String> {
        let screen = Screen::of(kind);
        let launch = screen.launch(kind, group, validated);
        let launch = self.variables.iter().fold(launch, |it, (name, value)| it.env(name, value));
        let (mut app, mut pictures) = (start(launch), self.pictures.iter());
        for scene in scenes {
            app.run(&format!("scene {scene}"), 2);
            for (step, &(orders, frames)) in self.script.iter().enumerate() {
                assert_eq!(app.run(orders, frames)["inactive"], Value::Null);
                app.run_to_screen();
                for title in windows(scene) {
                    let name = format!("{scene} {group:?} step {step}");
                    screen.shows(&mut app, title, pictures.next().unwrap(), &name).unwrap();
                }
            }
        }
        app.send("quit");
        assert_eq!(app.exit_code(), 0, "{}", app.tail());
        app.assert_clean(&self.complaints);
        std::mem::take(&mut app.log)
    }
}
