//! Tests that read the sources of the Bevy and the wgpu that are being built against, and that fail by name
//! when something that the engine knows of has changed or gone.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use device_group_engine as intercept;

use super::{labels, roles, sources::hash};
use crate::version;

const RENDERER: [&str; 5] =
    ["bevy_anti_alias", "bevy_core_pipeline", "bevy_pbr", "bevy_post_process", "bevy_render"];

fn folder_of(package: &str) -> PathBuf {
    static METADATA: LazyLock<serde_json::Value> = LazyLock::new(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["metadata", "--format-version=1", "--filter-platform=host-tuple"]);
        let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    });
    let mut packages = METADATA["packages"].as_array().unwrap().iter();
    let found = packages.find(|it| it["name"] == package).expect(package);
    Path::new(found["manifest_path"].as_str().unwrap()).with_file_name("src")
}

/// The text of each file under a folder that has one of the extensions, with its path in that.
fn files(folder: &Path, extensions: &[&str]) -> Vec<(String, String)> {
    let (mut waiting, mut found) = (vec![folder.to_owned()], Vec::new());
    while let Some(path) = waiting.pop() {
        if path.is_dir() {
            waiting.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|it| extensions.iter().any(|&wanted| it == wanted)) {
            let name = path.strip_prefix(folder).unwrap().to_string_lossy().replace('\\', "/");
            found.push((name, fs::read_to_string(path).unwrap()));
        }
    }
    found
}

fn renderers_files(extensions: &[&str]) -> Vec<(String, String)> {
    let of = |package: &'static str| {
        let files = files(&folder_of(package), extensions).into_iter();
        files.map(move |(name, text)| (format!("{package}/{name}"), text))
    };
    RENDERER.into_iter().flat_map(of).collect()
}

#[test]
fn every_shader_of_bevys_is_one_that_has_been_read() {
    let is_listed = |(name, text): &(String, String)| {
        version::SHADERS.lines().any(|line| line == format!("{:016x} {name}", hash(text)))
    };
    let shaders = renderers_files(&["wgsl", "wesl"]);
    let changed: Vec<_> = shaders.iter().filter(|it| !is_listed(it)).map(|it| &it.0).collect();
    assert!(
        changed.is_empty(),
        "read these against roles.rs, then run scripts/hash-shaders: {changed:#?}"
    );
}

#[test]
fn every_shader_with_a_role_is_still_there() {
    let shaders = renderers_files(&["wgsl", "wesl"]);
    let known = roles::all().map(|it| (it.0, it.1)).chain([(version::FULL_SCREEN_SHADER, None)]);
    let is_gone = |&(path, entry): &(&str, Option<&str>)| {
        let found = shaders.iter().find(|it| it.0.rsplit_once('.').unwrap().0 == path);
        found.is_none_or(|(_, text)| entry.is_some_and(|it| !text.contains(&format!("fn {it}("))))
    };
    let gone: Vec<_> = known.filter(is_gone).collect();
    assert!(gone.is_empty(), "{gone:#?}");
}

#[test]
fn every_known_label_is_still_in_use() {
    let code = renderers_files(&["rs"]);
    let starts = [labels::SHADING, labels::SHADOW_MAPS, labels::TABLES].concat();
    let is_gone = |start: &&str| !code.iter().any(|it| it.1.contains(&format!("\"{start}")));
    let gone: Vec<_> = starts.into_iter().filter(is_gone).collect();
    assert!(gone.is_empty(), "{gone:#?}");
    // A texture's name would do for `main_`, so the passes that matter most are looked for in full.
    for pass in ["main_opaque_pass_3d", "main_transparent_pass_3d", "main_transmissive_pass_3d"] {
        let is_used = code.iter().any(|it| it.1.contains(&format!("\"{pass}\"")));
        assert!(is_used && labels::hints(pass).shades_scene, "{pass}");
    }
}

/// ash names its method for `vkCmdDraw` `cmd_draw`, and lists that function's name beside it.
#[test]
fn every_vulkan_call_of_wgpus_has_been_considered() {
    let squashed = |name: &str| name.replace('_', "").to_lowercase();
    let tables = files(&folder_of("ash"), &["rs"]);
    let names = tables.iter().flat_map(|(_, text)| text.split("b\"vk").skip(1));
    let vulkan: BTreeSet<_> = names.filter_map(|it| Some(it.split_once("\\0")?.0)).collect();
    let code =
        ["wgpu-hal", "gpu-allocator"].map(|it| files(&folder_of(it).join("vulkan"), &["rs"]));
    let calls = code.iter().flatten().flat_map(|(_, text)| text.split('.'));
    let called: BTreeSet<_> =
        calls.filter_map(|it| Some(squashed(it.split_once('(')?.0))).collect();
    let stem = |name: &'_ str| name.trim_end_matches("KHR").trim_end_matches("EXT").to_owned();
    let made: BTreeSet<_> =
        vulkan.into_iter().map(stem).filter(|it| called.contains(&squashed(it))).collect();
    assert!(made.contains("CmdDraw") && made.contains("QueuePresent"), "{made:?}");
    let new: Vec<_> = made.iter().filter(|it| !intercept::is_considered(it)).collect();
    assert!(new.is_empty(), "hook, refuse or list these in intercept/unhooked.rs: {new:#?}");
}
