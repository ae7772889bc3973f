//! The Windows builds under Wine. `scripts/check-wine` builds them and runs these tests.

use std::{path::PathBuf, process::Command, sync::LazyLock, time::Duration};

use libtest_mimic::Trial;

use crate::{
    monitors::DISPLAYS,
    rig::{Display, Group, Launch, Picture, Program, eventually},
    trials,
};

const STILL: &str = "--size 240x136 --paused --no-overlay";

pub fn all() -> Vec<Trial> {
    let trials = trials![
        every_route_shows_what_linux_shows,
        bevys_renderer_shows_what_linux_shows,
        surface_modes_come_from_the_2ext_query,
        exclusive_full_screen_is_entered_and_left,
        a_window_follows_its_monitor,
        report_lists_the_group,
        the_launcher_finds_drivers_in_the_registry,
    ];
    crate::run_by("scripts/check-wine", "WINDOWS_BUILD", trials)
}

static BUILD: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::var_os("WINDOWS_BUILD").unwrap().into());

/// A Windows installation that one test has to itself, because its server keeps to one display.
struct Wine {
    prefix: tempfile::TempDir,
    display: Display,
}

impl Wine {
    fn new() -> Self {
        let wine = Self::on(Display::with_window_manager());
        // Xvfb's modes have no refresh rate, which winit cannot do without. Wine's own one has.
        let key = r#"reg add "HKCU\Software\Wine\X11 Driver" /d N /f /v"#;
        assert_eq!(wine.batch(&format!("{key} UseXRandR\n{key} UseXVidMode")).exit_code(), 0);
        wine
    }

    fn on(display: Display) -> Self {
        Self { prefix: tempfile::tempdir().unwrap(), display }
    }

    /// A line in which `@` stands for the folder of the builds.
    fn run(&self, line: &str, topology: &'static str) -> Launch {
        self.run_on(line, Group::Virtual(2, topology))
    }

    fn run_on(&self, line: &str, group: Group) -> Launch {
        // The last program's output ends as its server starts to shut down.
        self.server("--wait");
        let words = line.split(' ').map(|word| word.replace('@', &BUILD.to_string_lossy()));
        Launch::installed("wine", words, &self.display, group)
            .env("WINEPREFIX", self.prefix.path())
            .env("WINEPATH", &*BUILD)
            // Bevy would first open Wine's Direct3D 12, which cannot compile wgpu's shaders.
            .env("WGPU_BACKEND", "vulkan")
            .env("WINEDEBUG", "-all")
            .env("WINEDLLOVERRIDES", "mscoree=;mshtml=")
    }

    fn server(&self, order: &str) {
        let _ =
            Command::new("wineserver").arg(order).env("WINEPREFIX", self.prefix.path()).status();
    }

    fn batch(&self, lines: &str) -> Program {
        let path = self.prefix.path().join("lines.bat");
        std::fs::write(&path, lines).unwrap();
        self.run(&format!("cmd /c Z:{}", path.display()), "bridge").start()
    }

    fn end(&self, title: &str, app: &mut Program) {
        self.display.xdotool(title, "windowactivate --sync @ key Escape");
        app.wait_for_exit();
    }
}

impl Drop for Wine {
    fn drop(&mut self) {
        self.server("--kill");
    }
}

fn on_linux(game: &str, flags: &str) -> Picture {
    let (display, file) = (Display::new(), tempfile::NamedTempFile::with_suffix(".png").unwrap());
    let line = format!("{game} {flags} --frames 30 --screenshot {}", file.path().display());
    assert_eq!(
        Launch::example(&line, &display, Group::Virtual(2, "bridge")).start().exit_code(),
        0
    );
    image::open(file.path()).unwrap().to_rgb8()
}

fn assert_routes(
    game: &str,
    routes: impl IntoIterator<Item = (&'static str, &'static str, &'static str)>,
) {
    let (wine, wanted) = (Wine::new(), on_linux(game, STILL));
    for (topology, strategy, mode) in routes {
        let launch = wine.run(&format!("@/examples/{game}.exe {STILL} --frames 1000000"), topology);
        let mut app =
            launch.env("DEVICE_GROUP_STRATEGY", strategy).env("DEVICE_GROUP_PRESENT", mode).start();
        app.wait_for(&format!("devices=2 source=virtual strategy={strategy} mode={mode} "));
        let case = format!("wine {game} {topology} {strategy} {mode}");
        // Bevy's pipelines take a while.
        (0..9).find(|_| wine.display.shows(game, &wanted, 0, &case).is_ok());
        wine.display.shows(game, &wanted, 0, &case).unwrap();
        wine.end(game, &mut app);
    }
}

fn every_route_shows_what_linux_shows() {
    let modes = [
        ("bridge", "local"),
        ("bridge", "remote"),
        ("bridge", "sum"),
        ("peer", "local"),
        ("wall", "local-multi-device"),
    ];
    let with = |(topology, mode)| {
        ["split", "alternate", "per-camera", "single"].map(|it| (topology, it, mode))
    };
    assert_routes("canyon", modes.into_iter().flat_map(with));
}

fn bevys_renderer_shows_what_linux_shows() {
    assert_routes("arena", [("bridge", "split", "local"), ("bridge", "alternate", "remote")]);
}

fn surface_modes_come_from_the_2ext_query() {
    let wine = Wine::new();
    let launch = wine.run("@/examples/canyon.exe --frames 5", "bridge");
    let mut app = launch.env("VKLINK_FAULTS", "surface-modes@0=out-of-host-memory").start();
    app.wait_for("vkGetDeviceGroupSurfacePresentModes2EXT");
}

/// Wine 8 has no `VK_EXT_full_screen_exclusive`, so `vklink` first says so, and then stands in for it.
fn exclusive_full_screen_is_entered_and_left() {
    let wine = Wine::new();
    let [small, large] =
        [STILL, "--size 1280x720 --paused --no-overlay"].map(|flags| on_linux("canyon", flags));
    for grants in [false, true] {
        let launch = wine.run(&format!("@/examples/canyon.exe {STILL} --frames 1000000"), "bridge");
        let launch =
            launch.env("VKLINK_TRACE", "1").env("VKLINK_GRANT_FULL_SCREEN", grants.to_string());
        let mut app = launch.start();
        app.wait_for("shown mode=");
        for (wanted, word) in [(&large, "acquired"), (&small, "released")] {
            wine.display.xdotool("canyon", "windowactivate --sync @ key F11");
            if grants {
                app.wait_for(&format!("full screen {word}"));
            }
            wine.display
                .shows("canyon", wanted, 0, &format!("wine full screen {grants} {word}"))
                .unwrap();
        }
        wine.end("canyon", &mut app);
        assert_eq!(app.said("full screen acquired"), grants);
    }
}

fn a_window_follows_its_monitor() {
    let wine = Wine::on(Display::with_two_outputs());
    let launch = wine
        .run_on(&format!("@/examples/canyon.exe {STILL} --frames 1000000"), Group::Simulated(2));
    let mut app = launch.env(DISPLAYS, "DISPLAY1=1,DISPLAY2=0").start();
    app.wait_for("devices=2 source=linked");
    let assert_flipped_by = |gpu: u64| {
        let is_there = || app.report().pop().filter(|flip| flip["flipped_by"] == gpu).ok_or(gpu);
        eventually(Duration::from_secs(20), is_there)
            .unwrap_or_else(|gpu| panic!("GPU {gpu} does not show it"));
    };
    for (left, gpu) in [(100, 1), (1200, 0), (100, 1), (1200, 0)] {
        wine.display.xdotool("canyon", &format!("windowmove @ {left} 100"));
        assert_flipped_by(gpu);
    }
    wine.display.xrandr("--output DUMMY1 --off");
    assert_flipped_by(1);
    wine.end("canyon", &mut app);
}

fn report_lists_the_group() {
    let wine = Wine::new();
    let mut app = wine.run("@/examples/report.exe", "bridge").start();
    app.wait_for("group 0: devices=2 source=virtual");
    app.wait_for("device 1: vklink 1: llvmpipe");
    app.wait_for_exit();
}

/// Wine's `vulkan-1.dll` takes no other driver, so this stops at what the program is handed.
fn the_launcher_finds_drivers_in_the_registry() {
    let wine = Wine::new();
    let manifest = wine.prefix.path().join("drive_c/vendor.json");
    std::fs::write(manifest, r#"{"ICD": {"library_path": ".\\vendor.dll"}}"#).unwrap();
    let adapter =
        r"HKLM\SYSTEM\CurrentControlSet\Control\Class\{4d36e968-e325-11ce-bfc1-08002be10318}\0007";
    let add =
        format!(r"reg add {adapter} /v VulkanDriverName /t REG_MULTI_SZ /d C:\vendor.json /f");
    let mut app = wine.batch(&format!("@{add}\n@vklink -- cmd /c set VKLINK_DRIVERS"));
    let drivers = app.wait_for("VKLINK_DRIVERS=");
    assert!(drivers.contains(r"C:\vendor.dll") && drivers.contains("winevulkan.dll"), "{drivers}");
}
