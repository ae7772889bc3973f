//! Unmodified programs under the `vklink` command.

use std::{
    path::PathBuf,
    process::{Command, Output, Stdio},
    time::Duration,
};

use crate::x_server::{Background, XServer, eventually};

fn vklink(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vklink"));
    command
        .args(line.split(' '))
        .env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"))
        .env("XDG_RUNTIME_DIR", env!("CARGO_TARGET_TMPDIR"));
    command
        .env("VK_ICD_FILENAMES", lavapipe())
        .env("VKLINK_STRICT", "1")
        .env("VK_INSTANCE_LAYERS", "VK_LAYER_KHRONOS_validation")
        .env_remove("WAYLAND_DISPLAY");
    command
}

fn lavapipe() -> PathBuf {
    let manifests = std::fs::read_dir("/usr/share/vulkan/icd.d")
        .expect("a Vulkan driver is installed")
        .map(|entry| entry.unwrap().path());
    manifests
        .filter(|path| {
            path.to_string_lossy().contains("lvp_icd") && !path.to_string_lossy().contains("i686")
        })
        .min()
        .expect("lavapipe is installed")
}

/// Its output in one line of single spaces, once it has succeeded with no complaint.
fn clean(Output { status, stdout, stderr }: Output) -> String {
    let text = String::from_utf8_lossy(&[stdout, stderr].concat())
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    assert!(
        status.success() && !text.contains("Validation Error") && !text.contains("violation"),
        "{status}: {text:.3000}"
    );
    text
}

#[test]
fn vulkaninfo_lists_each_topology() {
    let server = XServer::start();
    for (topology, reaches, modes) in [
        ("bridge", [3, 0, 0], "LOCAL REMOTE SUM"),
        ("peer", [1, 0, 0], "LOCAL"),
        ("wall", [1, 1, 1], "LOCAL LOCAL_MULTI_DEVICE"),
    ] {
        let text = clean(
            vklink(&format!("--devices 3 --topology {topology} -- vulkaninfo"))
                .env("DISPLAY", &server.name)
                .output()
                .unwrap(),
        );
        let group = text
            .split_once("Device Groups:")
            .unwrap()
            .1
            .split_once("Device Properties and")
            .unwrap()
            .0;
        assert!(group.contains("physicalDevices: count = 3"), "{group}");
        let (masks, listed) = group.split_once("Present modes").unwrap();
        // Each list ends with the heading of the next, which names a device too.
        let lists: Vec<_> = masks
            .split("Can present images from the following devices")
            .skip(1)
            .map(|list| list.matches("(ID:").count())
            .collect();
        assert_eq!([lists[0] - 1, lists[1] - 1, lists[2]], reaches, "{group}");
        let listed: Vec<_> = listed
            .split(' ')
            .filter_map(|word| {
                word.strip_prefix("DEVICE_GROUP_PRESENT_MODE_")?.strip_suffix("_BIT_KHR")
            })
            .collect();
        assert_eq!(listed.join(" "), modes);
    }
}

/// The cube turns by a fixed angle per frame, so a frame shown on the group is one that the driver
/// alone shows too, but for the rounding that each turn adds.
#[test]
fn the_cubes_draw_as_on_the_driver_alone() {
    for cube in ["vkcube", "vkcubepp"] {
        let server = XServer::start();
        let read = || {
            server
                .read("")
                .map(|(_, pixels)| pixels)
                .filter(|pixels| pixels[0] != pixels[pixels.len() / 2 + 250])
                .ok_or("no cube")
        };
        let mut alone = Command::new(cube);
        alone
            .env("LP_NUM_THREADS", "0")
            .env("VK_ICD_FILENAMES", lavapipe())
            .env("DISPLAY", &server.name)
            .stderr(Stdio::null());
        let mut on_group = vklink(&format!("--devices 2 -- {cube} --c 40"));
        let running = on_group
            .env("VKLINK_DELAY", "0:20")
            .env("DISPLAY", &server.name)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let seen = eventually(Duration::from_secs(60), read).unwrap();
        clean(running.wait_with_output().unwrap());

        let _alone = Background(alone.spawn().expect("vulkan-tools is installed"));
        let differing =
            |pixels: Vec<u32>| pixels.iter().zip(&seen).step_by(7).filter(|(a, b)| a != b).count();
        eventually(Duration::from_secs(60), || {
            read().map(differing).ok().filter(|&count| count < 100).ok_or("no frame matches")
        })
        .unwrap();
    }
}

#[test]
fn two_manifests_can_be_linked_and_one_cannot() {
    let copy = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("second_lavapipe.json");
    std::fs::copy(lavapipe(), &copy).unwrap();
    let both = std::env::join_paths([lavapipe(), copy]).unwrap();
    let text = clean(
        vklink("--linked -- vulkaninfo")
            .env("VK_ICD_FILENAMES", both)
            .env_remove("DISPLAY")
            .output()
            .unwrap(),
    );
    assert!(text.contains("physicalDevices: count = 2"));
    let lone = vklink("--linked -- vulkaninfo").output().unwrap();
    assert!(
        lone.status.code() == Some(125)
            && String::from_utf8_lossy(&lone.stderr).contains("is the only one")
    );
}

#[test]
fn the_exit_status_is_the_programs() {
    assert_eq!(vklink("-- sh -c").arg("exit 42").status().unwrap().code(), Some(42));
    assert_eq!(vklink("-- no-such-program").output().unwrap().status.code(), Some(127));
    assert_eq!(vklink("--devices 9 -- true").output().unwrap().status.code(), Some(2));
}
