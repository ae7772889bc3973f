//! Finding the GPUs on a machine that may lack a Vulkan loader, or the manifest of its driver.

use std::{error::Error, ffi::OsString, path::Path, process::Command, time::Duration};

use crate::step::{self, Verdict};

/// Containers often have NVIDIA's driver without a manifest where the loader looks. The first is where some
/// clouds mount it. The archive has the others, which name the driver's libraries for EGL and for GLX.
const MANIFESTS: [&str; 3] = [
    "/usr/local/nvidia/share/vulkan/icd.d/nvidia_icd.json",
    "vulkan/nvidia-egl.json",
    "vulkan/nvidia-glx.json",
];
const LISTING_LIMIT: Duration = Duration::from_secs(30);

/// What starts a GPU's line in a listing: whether `linked` takes it, and if so whether it is real.
const HARDWARE: &str = "hardware GPU: ";
const SOFTWARE: &str = "software GPU: ";
const UNUSED: &str = "unused GPU: ";

pub fn list_gpus() -> Result<(), Box<dyn Error>> {
    for gpu in vklink::gpus()? {
        let kind = if gpu.software { SOFTWARE } else { HARDWARE };
        println!("{}{gpu}", if gpu.worth_having { kind } else { UNUSED });
    }
    Ok(())
}

pub struct Machine {
    /// What a program needs in its environment to see the GPUs.
    pub variables: Vec<(&'static str, OsString)>,
    listing: String,
}

impl Machine {
    /// `run` is this program, which lists the GPUs under each setting in turn until it sees a real one.
    pub fn find(run: &Path, log: &Path) -> Result<Self, Box<dyn Error>> {
        let mut loader = Vec::new();
        // SAFETY: the loader's initialisers open no driver.
        if unsafe { ash::Entry::load() }.is_err() {
            let theirs = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
            let theirs = std::env::split_paths(&theirs).filter(|it| it != Path::new(""));
            let folders = theirs.chain([run.with_file_name("vulkan")]);
            loader.push(("LD_LIBRARY_PATH", std::env::join_paths(folders)?));
        }
        let (folder, mut fallback, mut complaint) = (run.with_file_name(""), None, None);
        let manifests = MANIFESTS.map(|it| Some(("VK_DRIVER_FILES", folder.join(it).into())));
        for manifest in [None].into_iter().chain(manifests) {
            let variables = Vec::from_iter(loader.iter().cloned().chain(manifest));
            let mut command = Command::new(run);
            command.arg("--list-gpus").envs(variables.iter().cloned());
            let outcome = step::run(command, log, LISTING_LIMIT)?;
            complaint.get_or_insert(format!("{}: {}", outcome.verdict, outcome.output.trim()));
            let machine = Self { variables, listing: outcome.output };
            match (outcome.verdict, machine.count(HARDWARE), machine.count(SOFTWARE)) {
                (Verdict::Passed, 1.., _) => return Ok(machine),
                (Verdict::Passed, _, 1..) => _ = fallback.get_or_insert(machine),
                _ => {}
            }
        }
        let why = complaint.unwrap_or_default();
        Ok(fallback.ok_or(format!("no Vulkan driver lists a usable GPU. The listing {why}"))?)
    }

    fn count(&self, kind: &str) -> usize {
        self.listing.lines().filter(|line| line.starts_with(kind)).count()
    }

    pub fn gpus(&self) -> impl Iterator<Item = &str> {
        let kinds = [HARDWARE, SOFTWARE, UNUSED];
        self.listing
            .lines()
            .filter_map(move |it| kinds.iter().find_map(|kind| it.strip_prefix(kind)))
    }

    pub fn is_software(&self) -> bool {
        self.count(HARDWARE) == 0
    }

    /// The value of `DEVICE_GROUP_DEVICES` for the pixel tests.
    pub fn devices(&self) -> &'static str {
        if self.count(HARDWARE) + self.count(SOFTWARE) > 1 { "linked" } else { "virtual:2" }
    }
}
