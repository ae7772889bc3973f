//! The `vklink` command: runs a program so that the Vulkan loader shows it a device group.

mod manifests;

use std::{
    env,
    error::Error,
    ffi::OsString,
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    io::Write,
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

use clap::Parser;
use vklink::{Config, Devices, Link};

static DRIVER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/driver.bin"));

/// Runs an unmodified Vulkan program on a device group built in software.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// How many devices to make on the best GPU.
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..=8))]
    devices: u32,
    /// How the devices are wired to the display.
    #[arg(long, default_value = "bridge", value_parser = ["bridge", "peer", "wall"], ignore_case = true)]
    topology: String,
    /// Makes the group from the machine's GPUs, one device on each. --linked=0,2 or
    /// --linked=radeon,geforce chooses them by number or by name.
    #[arg(long, conflicts_with = "devices", value_name = "GPUS", num_args = 0..=1)]
    #[arg(require_equals = true, default_missing_value = "")]
    linked: Option<String>,
    /// Reports broken device-group rules by VUID, and fills new device memory with magenta.
    #[arg(long)]
    strict: bool,
    /// The program and its arguments.
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

fn main() -> ExitCode {
    run(Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("vklink: {error}");
        ExitCode::from(125)
    })
}

fn run(arguments: Arguments) -> Result<ExitCode, Box<dyn Error>> {
    // Building the group once here gives a clear error, where the program would only find no GPU.
    let mut config = Config::new(if arguments.linked.is_some() {
        Devices::Linked
    } else {
        Devices::Virtual(arguments.devices)
    });
    let gpus = arguments.linked.as_deref().unwrap_or_default();
    config.gpus = gpus.split_terminator(',').map(String::from).collect();
    config.topology = arguments.topology.parse()?;
    if env::var_os("VKLINK_DRIVERS").is_none() {
        Link::new(config.with_env()?)?.notes().iter().for_each(|note| eprintln!("vklink: {note}"));
    }
    let drivers = manifests::driver_libraries();
    if drivers.is_empty() {
        return Err("found no driver manifest; name one in VK_DRIVER_FILES".into());
    }

    let manifest = unpack_driver()?;
    let mut command = Command::new(&arguments.command[0]);
    command
        .args(&arguments.command[1..])
        .env("VK_DRIVER_FILES", &manifest)
        .env("VK_ICD_FILENAMES", &manifest)
        .env("VKLINK_DRIVERS", env::join_paths(drivers)?)
        .env(
            "VKLINK_DEVICES",
            if arguments.linked.is_some() {
                "linked".into()
            } else {
                arguments.devices.to_string()
            },
        )
        .env("VKLINK_GPUS", gpus)
        .env("VKLINK_TOPOLOGY", &arguments.topology)
        // Mesa's layer reorders physical devices, and would part them from their group order.
        .env("NODEVICE_SELECT", "1");
    if arguments.strict {
        command.env("VKLINK_STRICT", "1");
    }
    hand_over(command).or_else(|error| {
        eprintln!("vklink: cannot run {}: {error}", arguments.command[0].display());
        Ok(ExitCode::from(if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 }))
    })
}

/// Becomes the program, so that its signals and exit status are the launcher's.
#[cfg(unix)]
fn hand_over(mut command: Command) -> std::io::Result<ExitCode> {
    Err(std::os::unix::process::CommandExt::exec(&mut command))
}

#[cfg(not(unix))]
fn hand_over(mut command: Command) -> std::io::Result<ExitCode> {
    std::process::exit(command.status()?.code().unwrap_or(1))
}

/// Puts the driver in the user's cache, under a name that its contents decide. Gives its manifest.
fn unpack_driver() -> Result<PathBuf, Box<dyn Error>> {
    let cache = env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute())
        .or_else(|| Some(env::home_dir()?.join(".cache")))
        .ok_or("there is no home folder to keep the driver in; set XDG_CACHE_HOME")?
        .join("vklink");
    let mut hasher = DefaultHasher::new();
    DRIVER.hash(&mut hasher);
    let library = cache.join(format!("{:016x}{}", hasher.finish(), env::consts::DLL_SUFFIX));
    let manifest = library.with_extension("json");
    let json = serde_json::json!({
        "file_format_version": "1.0.0",
        "ICD": { "library_path": library.to_string_lossy(), "api_version": "1.3.0" },
    });
    keep(&cache, &library, DRIVER)
        .and_then(|()| keep(&cache, &manifest, json.to_string().as_bytes()))
        .map_err(|error| {
            format!(
                "cannot write to {} ({error}); set XDG_CACHE_HOME to another folder",
                cache.display()
            )
        })?;
    Ok(manifest)
}

/// Writes a file in one step, because another launcher's program may be reading it.
fn keep(folder: &Path, path: &Path, contents: &[u8]) -> std::io::Result<()> {
    if fs::read(path).is_ok_and(|found| found == contents) {
        return Ok(());
    }
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(contents)?;
    file.persist(path).map(drop).map_err(|error| error.error)
}
