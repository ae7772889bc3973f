//! Finding the machine's real drivers where the Vulkan loader looks for them.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

fn paths(variable: &str) -> Option<Vec<PathBuf>> {
    env::var_os(variable)
        .filter(|value| !value.is_empty())
        .map(|value| env::split_paths(&value).collect())
}

fn standard_folders() -> Vec<PathBuf> {
    let home = env::home_dir().unwrap_or_default();
    let roots = [
        paths("XDG_CONFIG_HOME").unwrap_or(vec![home.join(".config")]),
        paths("XDG_CONFIG_DIRS").unwrap_or(vec!["/etc/xdg".into()]),
        vec!["/etc".into()],
        paths("XDG_DATA_HOME").unwrap_or(vec![home.join(".local/share")]),
        paths("XDG_DATA_DIRS").unwrap_or(vec!["/usr/local/share".into(), "/usr/share".into()]),
    ];
    let mut folders = paths("VK_ADD_DRIVER_FILES").unwrap_or_default();
    for folder in roots.concat().into_iter().map(|root| root.join("vulkan/icd.d")) {
        // A folder read twice would make one GPU look like two.
        if let Some(folder) = folder.canonicalize().ok().filter(|folder| !folders.contains(folder))
        {
            folders.push(folder);
        }
    }
    folders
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
            .unwrap_or_else(standard_folders);
        places
            .into_iter()
            .flat_map(manifests_at)
            .filter_map(|manifest| library(&manifest))
            .collect()
    })
}
