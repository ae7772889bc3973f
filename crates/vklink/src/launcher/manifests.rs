//! Finding the machine's real drivers where the Vulkan loader looks for them.

use std::{
    collections::HashSet,
    env, fs,
    path::{Path, PathBuf},
};

fn paths(variable: &str) -> Option<Vec<PathBuf>> {
    env::var_os(variable)
        .filter(|value| !value.is_empty())
        .map(|value| env::split_paths(&value).collect())
}

/// The manifests that display drivers have registered.
#[cfg(windows)]
fn installed() -> Vec<PathBuf> {
    use windows_registry::LOCAL_MACHINE;
    // The device classes of display adapters and of software components.
    const CLASSES: [&str; 2] =
        ["{4d36e968-e325-11ce-bfc1-08002be10318}", "{5c4c3332-344d-483c-8739-259e934c9cc8}"];
    let name =
        if cfg!(target_pointer_width = "64") { "VulkanDriverName" } else { "VulkanDriverNameWow" };
    let mut found: Vec<String> = Vec::new();
    for class in CLASSES {
        let Ok(class) =
            LOCAL_MACHINE.open(format!(r"SYSTEM\CurrentControlSet\Control\Class\{class}"))
        else {
            continue;
        };
        for device in class.keys().into_iter().flatten().filter_map(|key| class.open(key).ok()) {
            let listed = device.get_multi_string(name);
            found.extend(
                listed
                    .or_else(|_| device.get_string(name).map(|one| vec![one]))
                    .unwrap_or_default(),
            );
        }
    }
    // Here each value's name is a manifest, and zero enables it.
    if let Ok(drivers) = LOCAL_MACHINE.open(r"SOFTWARE\Khronos\Vulkan\Drivers") {
        let names = drivers.values().into_iter().flatten().map(|(name, _)| name);
        found.extend(names.filter(|name| drivers.get_u32(name).is_ok_and(|off| off == 0)));
    }
    found.into_iter().filter(|path| !path.is_empty()).map(PathBuf::from).collect()
}

/// The folders in which packages put their manifests.
#[cfg(not(windows))]
fn installed() -> Vec<PathBuf> {
    let home = env::home_dir().unwrap_or_default();
    let roots = [
        paths("XDG_CONFIG_HOME").unwrap_or(vec![home.join(".config")]),
        paths("XDG_CONFIG_DIRS").unwrap_or(vec!["/etc/xdg".into()]),
        vec!["/etc".into()],
        paths("XDG_DATA_HOME").unwrap_or(vec![home.join(".local/share")]),
        paths("XDG_DATA_DIRS").unwrap_or(vec!["/usr/local/share".into(), "/usr/share".into()]),
    ];
    roots.concat().into_iter().map(|root| root.join("vulkan/icd.d")).collect()
}

fn standard_places() -> Vec<PathBuf> {
    let (mut places, mut seen) = (paths("VK_ADD_DRIVER_FILES").unwrap_or_default(), HashSet::new());
    // A place read twice would make one GPU look like two.
    let is_new = |place: &PathBuf| place.canonicalize().is_ok_and(|place| seen.insert(place));
    places.extend(installed().into_iter().filter(is_new));
    places
}

fn manifests_at(path: PathBuf) -> Vec<PathBuf> {
    let Ok(folder) = fs::read_dir(&path) else { return vec![path] };
    let mut files: Vec<_> = folder.flatten().map(|entry| entry.path()).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension == "json"));
    files.sort();
    files
}

fn library(manifest: &Path) -> Option<PathBuf> {
    let json: serde_json::Value = serde_json::from_slice(&fs::read(manifest).ok()?).ok()?;
    let library = Path::new(json["ICD"]["library_path"].as_str()?);
    // A bare name is for the dynamic linker to find. A path starts at the manifest.
    match library.components().count() {
        1 => Some(library.into()),
        _ => std::path::absolute(manifest.parent()?.join(library)).ok(),
    }
}

/// The library of each driver that the loader would use.
pub fn driver_libraries() -> Vec<PathBuf> {
    // Under another launcher the loader's settings name vklink, and the real drivers are known.
    paths("VKLINK_DRIVERS").unwrap_or_else(|| {
        let places = paths("VK_DRIVER_FILES")
            .or_else(|| paths("VK_ICD_FILENAMES"))
            .unwrap_or_else(standard_places);
        places
            .into_iter()
            .flat_map(manifests_at)
            .filter_map(|manifest| library(&manifest))
            .collect()
    })
}
