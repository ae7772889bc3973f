//! Builds this crate a second time as a shared library, for the launcher to carry inside itself:
//! `cargo install` keeps only executables.

use std::{env, fs, path::PathBuf, process::Command};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=build.rs");
    if env::var_os("CARGO_FEATURE_LAUNCHER").is_none() {
        return Ok(());
    }
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let embedded = out.join("driver.bin");
    // Neither tool produces a launcher that anyone runs.
    if env::var_os("DOCS_RS").is_some()
        || env::var_os("CLIPPY_ARGS").is_some()
        || env::var_os("VKLINK_CHECK_ONLY").is_some()
    {
        println!("cargo::rerun-if-env-changed=VKLINK_CHECK_ONLY");
        return Ok(fs::write(embedded, [])?);
    }

    println!("cargo::rerun-if-changed=src");
    let (target, profile) = (env::var("TARGET")?, env::var("PROFILE")?);
    let status = Command::new(env::var("CARGO")?)
        .args([
            "rustc",
            "--lib",
            "--crate-type=cdylib",
            "--no-default-features",
            "--features=driver",
        ])
        .args((profile == "release").then_some("--release"))
        .args(["--target", &target, "--target-dir"])
        .arg(out.join("target"))
        .env_remove("CARGO_FEATURE_LAUNCHER")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()?;
    if !status.success() {
        return Err("the driver library did not build".into());
    }
    let name =
        if env::var_os("CARGO_CFG_WINDOWS").is_some() { "vklink.dll" } else { "libvklink.so" };
    fs::copy(out.join("target").join(target).join(profile).join(name), embedded)?;
    Ok(())
}
